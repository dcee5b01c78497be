"""Run the tutorials, print what they print, and put their figures beside them: python docs/redraw.py"""

import re
import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

DOCS = Path(__file__).resolve().parent

for name in ("molecule", "trap", "climate"):
    page = (DOCS / f"{name}.md").read_text(encoding="utf-8")
    with TemporaryDirectory() as folder, chdir(folder):
        exec("".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)), {})
        shutil.copy(f"{name}.png", DOCS)
