"""Remake the manual's pictures in docs/images, each from the commands or the program that its page shows above it.

    python experiments/pictures.py [--data FOLDER] [NAME ...]

Without names, such as `fit` or `disc`, it remakes them all. FOLDER holds the outside files that some commands read:
eos_akmalpr.d and SLy9 for error_map, nicer.arf for radius_bias, and the folder counts for j0030.
Those scripts say what they are.
"""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.manual import IMAGES, PAGES, ROOT, Source, pictures, text_of


def runs_of(source: Source) -> list[list[str]]:
    """Return Python's arguments for each step."""
    if source.language == "python":
        return [["-c", source.code]]
    lines = (shlex.split(line, comments=True) for line in source.code.splitlines())
    return [["-m", *words] if words[0] == "jaxbacklund" else [str(ROOT / words[1]), *words[2:]] for words in lines]


def remake(name: str, source: Source, data: Path | None) -> bool:
    """Draw a picture with this checkout in an empty folder, and tell whether that worked."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for path in data.resolve().iterdir() if data else ():
            if path.suffix != ".png":
                (folder / path.name).symlink_to(path)
        for arguments in runs_of(source):
            if subprocess.run([sys.executable, *arguments], cwd=folder, env=environment).returncode:
                return False
        by_script = source.code.startswith("python experiments/")
        shutil.copyfile((ROOT / "experiments" / "output" if by_script else folder) / name, IMAGES / name)
    return True


def main() -> None:
    sources = {Path(name).stem: (name, source) for page in PAGES for name, source in pictures(text_of(page))}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(sources))
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    if unknown := set(args.names) - set(sources):
        parser.error(f"no picture is called {', '.join(sorted(unknown))}. Choose from {', '.join(sources)}.")
    if args.data and not args.data.is_dir():
        parser.error(f"{args.data} is not a folder.")
    failed = []
    for stem in args.names or sources:
        print(f"== {stem}", flush=True)
        if not remake(*sources[stem], args.data):
            failed.append(stem)
    if failed:
        sys.exit(f"These pictures could not be remade, and are unchanged: {', '.join(failed)}")


if __name__ == "__main__":
    main()
