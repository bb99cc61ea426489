import ast

from support import ROOT

LEVELS = [{"errors", "__version__"}, {"optics"}, {"inference"}, {"io", "config"}, {"report", "batch", "simulate"}]
LEVELS += [{"stages"}, {"cli"}, {"__main__", "__init__"}]
LEVEL = {room: level for level, rooms in enumerate(LEVELS) for room in rooms}


def imports():
    for path in (ROOT / "thzinv_cli").rglob("*.py"):
        room = path.relative_to(ROOT / "thzinv_cli").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path, room, f"{prefix}{alias.name}".split(".")) for alias in node.names)


def test_imports_point_down():
    internal = [(path, room, name[1]) for path, room, name in imports() if name[0] == "thzinv_cli"]
    assert len(internal) > 100
    assert [each for each in internal if LEVEL[each[2]] > LEVEL[each[1]]] == []
    assert [each for each in internal if each[1] == "simulate" and each[2] in ("optics", "inference")] == []


def test_numerics_touch_no_files_and_the_command_line_no_numerics():
    banned = {"optics": {"h5py", "pathlib"}, "inference": {"h5py", "pathlib"}, "cli": {"numpy", "scipy"}}
    assert [(path, name) for path, room, name in imports() if name[0] in banned.get(room, ())] == []
