"""Finding and decoding users' files, within stated limits."""

import codecs
import importlib.util
import os
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

from safe_el_env.base.errors import SceneError, SceneWarning
from safe_el_env.base.files import PACKAGE

# A wheel holds urdf/ and assets/ inside the package; a checkout has them beside it.
DATA = PACKAGE if (PACKAGE / "assets").is_dir() else PACKAGE.parent

MAX_TEXT_BYTES = 20 * 2**20
MAX_MESH_BYTES = 500 * 2**20

# What precedes the path in file:///C:/x, file://localhost/x, file:///x and file:/x.
_FILE_URI = re.compile(r"^file:(?:(?://localhost)?/*(?=[a-z]:/)|//localhost(?=/)|//|(?=/))", re.I)

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path, limit: int) -> bytes:
    """Read a regular file of at most `limit` bytes."""
    try:
        if not path.is_file():
            raise SceneError(f"{path}: {'not a file' if path.exists() else 'no such file'}; check the path")
        size = path.stat().st_size
        if size > limit:
            raise SceneError(f"{path}: {size >> 20} MB is over the limit of {limit >> 20} MB; simplify it")
        return path.read_bytes()
    except OSError as error:
        raise SceneError(f"{path}: cannot be read: {error.strerror}") from None


def _encodings(data: bytes) -> Iterator[str]:
    yield from (name for mark, name in _MARKS if data.startswith(mark))
    if b"\0" in data[:2]:
        yield "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Text that is valid UTF-8 is UTF-8, whatever it declares: editors leave declarations stale.
    yield "utf-8"
    declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)", data)
    if declared and not declared[1].lower().startswith(b"utf"):
        yield declared[1].decode()
    yield "cp1252"


def decode(data: bytes) -> str:
    """Return text with LF line ends and no byte-order mark, whatever the encoding."""
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
            break
        except (UnicodeError, LookupError):
            continue
    else:
        text = data.decode("latin-1")
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    """Read a scene file or URDF. Accented names come back in one Unicode form, so that they match."""
    data = read_bytes(path, MAX_TEXT_BYTES)
    text = decode(data)
    if (
        not text.isascii()
        and b"\0" not in data
        and b"encoding" not in data[:100]
        and "\ufffd" in data.decode(errors="replace")
    ):
        warnings.warn(f"{path} is not UTF-8, and was read as Windows-1252", SceneWarning, stacklevel=2)
    return unicodedata.normalize("NFC", text)


def package_folders(package: str, base: Path, package_dirs: Sequence[Path]) -> Iterator[Path]:
    """Yield the folders that may be `package`, best first. The working directory plays no part."""
    if package == PACKAGE.name:
        yield DATA
    ros = [Path(each) for each in os.environ.get("ROS_PACKAGE_PATH", "").split(os.pathsep)]
    ros += [Path(each, "share") for each in os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)]
    for folder in (base, *base.parents, *package_dirs, *filter(Path.is_absolute, ros)):
        manifest = folder / "package.xml"
        if folder.name == package or (os.path.isfile(manifest) and f"<name>{package}</name>" in read_text(manifest)):
            yield folder
        yield folder / package
    spec = importlib.util.find_spec(package) if package.isidentifier() and package != "__main__" else None
    if spec and spec.origin:  # a bare folder in the working directory has no origin
        yield from map(Path, spec.submodule_search_locations or [])


def locate(name: str, base: Path, package_dirs: Sequence[Path], where: str) -> Path:
    """Find the file that `name` means in a file of the folder `base`."""
    cleaned = _FILE_URI.sub("", name.strip().replace("\\", "/"))
    uri = re.match(r"(?:package|model)://+([^/]+)/(.*)", cleaned)
    if uri:
        places = [folder / uri[2] for folder in package_folders(uri[1], base, package_dirs)]
        places += [folder / uri[2] for folder in (base, base.parent, *package_dirs)]  # a renamed package
    else:
        places = [base / os.path.expanduser(cleaned)]
    for place in places:
        for spelling in (str(place), unquote(str(place)), unicodedata.normalize("NFD", str(place))):
            if os.path.isfile(spelling):
                return Path(os.path.abspath(spelling))
    for place in places:  # a name written on a system that ignores case
        siblings = place.parent.iterdir() if os.path.isdir(place.parent) else ()
        twins = [each for each in siblings if each.name.lower() == place.name.lower() and each.is_file()]
        if len(twins) == 1:
            return twins[0]
    mend = "add its package's folder to package_dirs" if uri else "correct the path"
    tried = "".join(f"\n  {place}" for place in dict.fromkeys(places))
    raise SceneError(f"{where}: cannot find {name!r}; {mend}. Tried:{tried}")
