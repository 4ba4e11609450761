"""XML as users have it, and xacro."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.dom import minidom
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from safe_el_env.base.errors import SceneError, missing_extra
from safe_el_env.formats.reading import package_folders, read_text

MAX_DEPTH = 100
_READ = ("link", "joint", "disable_collisions")


def tidy(text: str) -> str:
    """Drop the declaration and the comments, which often break XML's rules. Line numbers stay."""
    return re.sub(r"<\?xml\s.*?(?:\?>|\Z)|<!--.*?(?:-->|\Z)", lambda m: "\n" * m[0].count("\n"), text, flags=re.S)


def parse_xml(text: str, path: Path) -> Element:
    """Parse XML without namespaces, so that an undeclared prefix in a Gazebo block does no harm."""
    builder, parser, depth = TreeBuilder(), expat.ParserCreate(), 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > MAX_DEPTH:
            raise SceneError(f"{path}: line {parser.CurrentLineNumber}: XML nests over {MAX_DEPTH} deep")
        builder.start(tag, attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    def entity(name: str, *_: object) -> None:
        raise SceneError(f"{path}: declares the XML entity {name!r}; write its value in its place")

    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = start, end, entity
    parser.CharacterDataHandler, parser.buffer_text = builder.data, True
    try:
        parser.Parse(tidy(text), True)
    except expat.ExpatError as error:
        raise SceneError(f"{path}: not valid XML: {error}") from None
    return builder.close()


def _needs_xacro(root: Element) -> bool:
    if any(element.tag.startswith("xacro:") for element in root.iter()):
        return True
    used = [element for part in root if part.tag in _READ for element in part.iter()]
    return any("${" in value or "$(" in value for element in used for value in element.attrib.values())


def _xacro_cause(error: BaseException) -> str:
    """Return why xacro failed. It wraps the cause in errors that each repeat its text."""
    cause = error
    while isinstance(inner := getattr(cause, "exc", None), BaseException):
        cause = inner
    if isinstance(cause, SceneError):
        return str(cause)
    if isinstance(cause, SyntaxError | NameError | ArithmeticError | TypeError | AttributeError | LookupError):
        cause = error  # it adds the expression
    text = " ".join(re.sub(r"<class '[^']*'>:? ?", "", str(cause)).split())
    missing = re.search(r"Undefined substitution argument (\S+)", str(error))
    if missing or type(cause).__name__ == "ArgException":
        name = missing[1] if missing else text
        return f"the argument {name!r} has no value; give it in xacro_args under [robot]"
    return text


def _expand(path: Path, package_dirs: Sequence[Path], arguments: dict[str, str], unused: set[str]) -> str:
    from unittest import mock  # slow to import

    try:
        import xacro
        import xacro.substitution_args as substitutions
    except ImportError:
        raise SceneError(f"{path}: {missing_extra('expanding xacro', 'xacro')}") from None

    def find(package: str) -> str:
        for folder in package_folders(package, path.parent, package_dirs):
            if folder.is_dir():
                return str(folder)
        raise SceneError(f"cannot find the package {package!r}; add its folder to package_dirs")

    def parse(_: None, filename: str) -> Any:
        text = read_text(Path(filename))
        unused.difference_update(re.findall(r"""arg\b(?:[^<>]*?\bname\s*=)?[\s("']+([^\s"')]+)""", tidy(text)))
        parse_xml(text, Path(filename))  # the limits hold for included files too
        return minidom.parseString(tidy(text))

    # xacro has no hooks: it asks ROS where packages are, and reads files in the locale's encoding.
    with (
        mock.patch.object(substitutions, "_eval_find", find),
        mock.patch.dict(substitutions._eval_dict, find=find),
        mock.patch.object(xacro, "parse", parse),
    ):
        try:
            return str(xacro.process_file(str(path), mappings=dict(arguments)).toxml())
        except Exception as error:
            raise SceneError(f"{path}: xacro failed: {_xacro_cause(error)}") from None


def read_robot_xml(path: Path, package_dirs: Sequence[Path], xacro_args: dict[str, str], unused: set[str]) -> Element:
    """Return the <robot> of a URDF or SRDF, expanding any xacro. The arguments that it takes leave `unused`."""
    root = parse_xml(read_text(path), path)
    if _needs_xacro(root):
        macros = [macro.get("name", "") for macro in root.iter("xacro:macro")]
        root = parse_xml(_expand(path, package_dirs, xacro_args, unused), path)
        if all(child.tag == "material" for child in root):
            cause = f"it only defines macros ({', '.join(macros)})" if macros else "its xacro expands to nothing"
            raise SceneError(
                f"{path}: describes no robot: {cause}; name the file that includes it and calls the macros"
            )
    if root.tag != "robot":
        raise SceneError(f"{path}: the top element is <{root.tag}>, not <robot>; convert the file to URDF")
    return root
