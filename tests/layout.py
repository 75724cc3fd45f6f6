#!/usr/bin/env python3
"""Checks the layout: no circle of imports between files, and no dependency between crates that points the wrong way.

A file imports another if it names an item that the other defines. Declaring a module, or re-exporting from it, is
no import. Test code is left out. Each run first shows, on planted faults, that both checks can fail.
"""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

ModulePath = tuple[str, ...]

# Only these may depend on the simulator.
SIMULATOR_USERS = {"semel-lab", "semel", "semel-example", "semel-tests", "semel-benches"}
# A change to a Redis command must not rebuild these.
FREE_OF_REDIS = {"semel-store", "semel-cluster", "semel-sim", "semel-lab"}

COMMENT_OR_LITERAL = re.compile(r'//[^\n]*|r(#+)".*?"\1|"(?:\\.|[^"\\])*"|\'(?:\\.|[^\'\\])\'', re.S)
TEST_MODULE = re.compile(r"#\[cfg\(test\)\]\s*(?:pub(?:\([^)]*\))? )?mod \w+(?:;| \{.*?^\})", re.S | re.M)
VISIBILITY = re.compile(r"pub\([^)]*\)")
USE = re.compile(r"\b(pub )?use ([^;<]+);")


@dataclass
class Module:
    file: Path
    children: set[str]
    # What each imported or re-exported name stands for.
    names: dict[str, ModulePath] = field(default_factory=dict)
    # The paths that the file itself makes use of.
    imports: list[ModulePath] = field(default_factory=list)


def expand(tree: str) -> Iterator[tuple[ModulePath, str]]:
    """Each path of a `use` tree, with the name that it is given."""
    stack: list[list[str]] = [[]]
    path: list[str] = []
    alias = None
    tokens = iter(re.findall(r"\w+|[{},]", tree) + [","])
    for token in tokens:
        if token == "{":
            stack.append(stack[-1] + path)
            path = []
        elif token == "as":
            alias = next(tokens)
        elif token in ",}":
            if path:
                whole = stack[-1] + ([] if path == ["self"] else path)
                yield tuple(whole), alias or whole[-1]
            path = []
            alias = None
            if token == "}":
                stack.pop()
        else:
            path.append(token)


def read_modules(file: Path, path: ModulePath, modules: dict[ModulePath, Module]) -> None:
    text = VISIBILITY.sub("pub", TEST_MODULE.sub("", COMMENT_OR_LITERAL.sub("", file.read_text())))
    # A module with a `#[path]` is another target's file, and is checked there.
    module = Module(file, set(re.findall(r"(?<!#\[path = \]\n)\bmod (\w+);", text)))
    modules[path] = module
    body = USE.sub("", text)
    for public, tree in USE.findall(text):
        for target, name in expand(tree):
            module.names[name] = target
            if not public or re.search(rf"\b{name}\b", body.replace(f"mod {name};", "")):
                module.imports.append(target)
    for inline in re.findall(r"(?<![\w:])\w+(?:::\w+)+", body):
        module.imports.append(tuple(inline.split("::")))
    is_root = not path
    folder = file.parent if is_root or file.stem == "mod" else file.with_suffix("")
    for child in module.children:
        flat = folder / f"{child}.rs"
        read_modules(flat if flat.exists() else folder / child / "mod.rs", path + (child,), modules)


def resolve(modules: dict[ModulePath, Module], start: ModulePath, path: ModulePath) -> tuple[ModulePath, bool] | None:
    """The module that defines what `path` names, and whether it names that module itself. None for another crate's."""
    current = start
    for position, segment in enumerate(path):
        module = modules[current]
        if segment == "crate":
            current = ()
        elif segment == "super":
            current = current[:-1]
        elif segment in module.children:
            current += (segment,)
        elif segment in module.names and module.names[segment][0] != segment:
            return resolve(modules, current, module.names[segment] + path[position + 1 :])
        elif segment != "self":
            return (current, False) if position > 0 else None
    return current, True


def find_circle(root: Path) -> list[Path] | None:
    modules: dict[ModulePath, Module] = {}
    read_modules(root, (), modules)
    graph: dict[Path, set[Path]] = {}
    for path, module in modules.items():
        targets = filter(None, (resolve(modules, path, target) for target in module.imports))
        graph[module.file] = {modules[home].file for home, is_module in targets if home != path and not is_module}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return None


def reachable(dependencies: dict[str, set[str]], crate: str) -> set[str]:
    direct = dependencies.get(crate, set())
    return direct.union(*(reachable(dependencies, other) for other in direct))


def wrong_dependencies(dependencies: dict[str, set[str]]) -> Iterator[str]:
    for crate in sorted(dependencies):
        used = reachable(dependencies, crate)
        if "semel-sim" in used and crate not in SIMULATOR_USERS:
            yield f"{crate} is production code, and depends on the simulator"
        if "semel-redis" in used and crate in FREE_OF_REDIS:
            yield f"{crate} depends on semel-redis, so every change to a command rebuilds it"


def check_the_checks() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "lib.rs").write_text("mod a;\nmod b;\npub use a::A;\n")
        (folder / "a.rs").write_text("use crate::b::{self, C as D};\npub struct A(D);\n")
        (folder / "b.rs").write_text("pub struct C; // crate::A\n")
        assert find_circle(folder / "lib.rs") is None
        (folder / "b.rs").write_text("pub struct C(crate::A);\n")
        assert find_circle(folder / "lib.rs"), "a planted circle went unnoticed"
    planted = {"semel-kv": {"semel-lab"}, "semel-lab": {"semel-sim", "semel-redis"}}
    assert len(list(wrong_dependencies(planted))) == 2, "a planted dependency went unnoticed"


def main() -> int:
    check_the_checks()
    command = ["cargo", "metadata", "--no-deps", "--format-version", "1"]
    metadata = json.loads(subprocess.check_output(command, cwd=Path(__file__).parent))
    dependencies: dict[str, set[str]] = {}
    faults: list[str] = []
    for package in metadata["packages"]:
        dependencies[package["name"]] = {used["name"] for used in package["dependencies"] if used["kind"] != "dev"}
        for target in package["targets"]:
            if circle := find_circle(Path(target["src_path"])):
                files = (str(file.relative_to(metadata["workspace_root"])) for file in circle)
                faults.append("a circle of imports: " + " -> ".join(files))
    faults.extend(wrong_dependencies(dependencies))
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
