"""Text for consoles and shells of any kind."""

import re
import shlex
import subprocess
import sys
from collections.abc import Iterable


def encodable(text: str, encoding: str | None = None) -> str:
    """`text` with an escape for each letter that an encoding lacks. The default is that of the console."""
    encoding = encoding or getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def command_line(words: Iterable[str]) -> str:
    """The words, quoted for this system's shell."""
    if sys.platform != "win32":
        return shlex.join(words)
    # list2cmdline quotes only words with spaces, but cmd.exe and PowerShell give a meaning to many other signs.
    return " ".join(
        word if re.fullmatch(r"[\w./\\:=+-]+", word) else '"' + subprocess.list2cmdline([" " + word])[2:]
        for word in words
    )
