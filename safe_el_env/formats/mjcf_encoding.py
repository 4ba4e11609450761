"""MuJoCo takes any bytes for UTF-8, and fails only later. This finds the file that is to blame."""

import os
import re
from pathlib import Path

from safe_el_env.base.errors import SceneError
from safe_el_env.formats.reading import MAX_TEXT_BYTES, read_bytes

_COMMENT = re.compile(rb"<!--.*?-->", re.S)
_INCLUDE = re.compile(rb"""<(?:include|model)\s[^>]*?\bfile\s*=\s*(["'])(.*?)\1""", re.S)


def _texts(path: Path) -> dict[Path, bytes]:
    """Return a file and all that it includes, without their comments. Line numbers stay."""
    texts, pending = dict[Path, bytes](), [path]
    while pending:
        file = Path(os.path.abspath(pending.pop(0)))
        if file in texts or not os.path.isfile(file) or file.stat().st_size > MAX_TEXT_BYTES:
            continue
        texts[file] = _COMMENT.sub(lambda found: b"\n" * found[0].count(b"\n"), read_bytes(file, MAX_TEXT_BYTES))
        for _, name in _INCLUDE.findall(texts[file]):
            pending += [folder / name.decode(errors="replace") for folder in (path.parent, file.parent)]
    return texts


def refuse_wide_text(path: Path) -> None:
    """Raise if a file, or one that it includes, is UTF-16 or UTF-32."""
    for file, text in _texts(path).items():
        if b"\0" in text[:4] and file.suffix.lower() != ".mjb":
            raise SceneError(f"{file}: MuJoCo reads no UTF-16 or UTF-32; save it as UTF-8")


def not_utf8(path: Path, error: UnicodeDecodeError) -> SceneError:
    """Return the refusal for a name, or a message of MuJoCo's about one, that could not be decoded."""
    mend = "is not UTF-8, which is all that MuJoCo reads; save the file as UTF-8"
    lines = [
        (file, number, line)
        for file, text in _texts(path).items()
        for number, line in enumerate(text.splitlines(), 1)
        if line.decode(errors="ignore").encode() != line
    ]
    shown = error.object.decode("cp1252", errors="replace")
    if not lines:
        return SceneError(f"{path}: {shown!r}, in it or in a file that it includes, {mend}")
    file, number, _ = next((each for each in lines if error.object in each[2]), lines[0])
    return SceneError(f"{file}: line {number} {mend} (at {' '.join(shown.split())!r})")
