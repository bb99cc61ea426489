import ast

from support import ROOT

PACKAGE = ROOT / "thzinv_cli"
# From the bottom up. A room may import those below it; rooms that share a line may not import each other.
LEVELS = [
    "errors findings progress shell __version__",
    "decoding kernel",
    "optics",
    "inference",
    "inference.probe inference.consistency",
    "inference.bands",
    "inference.priors",
    "inference.calibration inference.solvers",
    "inference.means materials",
    "config",
    "formats",
    "sources",
    "sources.guess checks",
    "results",
    "report batch simulate",
    "stages",
    "cli",
    "__main__ __init__",
]
LEVEL = {room: level for level, rooms in enumerate(LEVELS) for room in rooms.split()}


def room_of(parts):
    return ".".join(parts[:2]) if ".".join(parts[:2]) in LEVEL else parts[0]


def imports():
    for path in PACKAGE.rglob("*.py"):
        room = room_of(path.relative_to(PACKAGE).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path, room, f"{prefix}{alias.name}".split(".")) for alias in node.names)


def test_imports_point_down():
    internal = [(path, room, room_of(name[1:])) for path, room, name in imports() if name[0] == "thzinv_cli"]
    assert len(internal) > 100
    assert [(path, used) for path, room, used in internal if used != room and LEVEL[used] >= LEVEL[room]] == []
    numerics = ("optics", "inference", "materials")
    assert [path for path, room, used in internal if room == "simulate" and used.startswith(numerics)] == []


def test_every_folder_is_a_room_that_states_its_job_in_one_line():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")} - {PACKAGE}:
        assert ".".join(folder.relative_to(PACKAGE).parts) in LEVEL
        assert len(ast.get_docstring(ast.parse((folder / "__init__.py").read_text())).splitlines()) == 1


def test_numerics_touch_no_files_and_the_command_line_no_numerics():
    banned = {
        "optics": {"h5py", "pathlib"},
        "inference": {"h5py", "pathlib"},
        "materials": {"h5py", "pathlib"},
        "cli": {"numpy", "scipy"},
    }
    assert [(path, name) for path, room, name in imports() if name[0] in banned.get(room.split(".")[0], ())] == []
