"""Damaged input is read or refused in one line. Any other exception or warning fails."""

import random
import re
import zlib

import pytest

from polyopf.errors import InputError
from polyopf.opf.files import save_case
from polyopf.opf.files.matlab.functions import _FUNCTIONS

pytestmark = pytest.mark.filterwarnings("error")

ROUNDS = 1500
PIECES = [
    *"[](){};,:'\"%\n=-+*/^.~& ",
    "...",
    "end",
    "if ",
    "NaN",
    "Inf",
    "1e308",
    "0",
    "[]",
    "mpc",
]
ATOMS = ["a", "c", "s", "s.f", "[]", "{}", "'t'", "0", "1", "2", "-1", "0.5", "1e18", "NaN", "Inf"]
ATOMS += ["[1 2]", "[2; 1]", "true", "(a > 2)", "zeros(0, 3)", "end"]
OPERATORS = ["+", "*", "/", "^", ".^", "./", "==", "&", "&&", "||", ":"]


def outcomes(action, inputs):
    messages = []
    for each in inputs:
        try:
            action(each)
        except InputError as error:
            messages.append(str(error))
    assert all(message.isprintable() for message in messages)
    assert 0 < len(messages) < len(inputs)


def mutated(rng, parts, pieces):
    parts = list(parts)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(parts))
        parts[at : at + rng.randint(0, 2)] = rng.choices(pieces, k=rng.randint(0, 2))
    return parts


def expression(rng, depth=2):
    if not depth or rng.random() < 0.4:
        return rng.choice(ATOMS)
    x, y = expression(rng, depth - 1), expression(rng, depth - 1)
    function, name = rng.choice(list(_FUNCTIONS)), rng.choice("ac")
    forms = [f"({x} {rng.choice(OPERATORS)} {y})", f"[{x}, {y}]", f"[{x}; {y}]", f"{{{x}, {y}}}"]
    forms += [f"{function}({x})", f"{function}({x}, {y})", f"{name}({x})", f"{name}({x}, :)"]
    return rng.choice([*forms, f"{name}{{{x}}}", f"({x})'", f"~{x}"])


def test_damaged_text(read, tiny):
    rng = random.Random(1)
    text = (tiny / "unit_conversion.m").read_text() + "mpc.bus_name = {'a'; 'b'};"
    parts = re.findall(r"\w+|\W", text)
    texts = ["".join(mutated(rng, parts, PIECES)) for _ in range(ROUNDS)]
    outcomes(read, texts + [text[:cut] for cut in range(0, len(text), 3)])


def test_random_statements(run, read, base_text):
    rng = random.Random(2)
    start = "a = [1 2; 3 4]; c = {'x'; 2}; s.f = 1;"
    targets = ["x", "a({})", "a({}, :)", "a(:, {})", "c{{{}}}", "c({})", "y({}, :)", "s.f({})"]
    programs = [
        f"{start} {rng.choice(targets).format(expression(rng, 1))} = {expression(rng)};"
        for _ in range(2 * ROUNDS)
    ]
    outcomes(run, programs)
    fields = ["version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "A", "other"]
    cases = [f"{base_text}{start} mpc.{field} = {atom};" for field in fields for atom in ATOMS]
    outcomes(read, cases + [case.replace("mpc.version = '2';", "") for case in cases])


def test_damaged_octave_text(read, base_text):
    network, rng = read(base_text), random.Random(4)
    text = (
        "# Created by Octave 7\n# name: mpc\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 5\n"
    )
    text += "# name: baseMVA\n# type: scalar\n100\n\n"
    for name in ("bus", "gen", "branch"):
        table = getattr(network, name)
        text += (
            f"# name: {name}\n# type: matrix\n# rows: {len(table)}\n# columns: {table.shape[1]}\n"
        )
        text += "".join(" ".join(f"{value:g}" for value in row) + "\n" for row in table)
    text += "# name: names\n# type: cell\n# rows: 1\n# columns: 1\n# name: <cell-element>\n"
    text += "# type: string\n# elements: 1\n# length: 2\n\xfc\n"
    assert read(text.replace("\n", "\r\n"), "a.mat").extra["names"].tolist() == [["\xfc"]]
    parts, pieces = re.findall(r"\w+|\W", text), ["\n", " ", "-1", "0", "9" * 9, "cell", "#", "Inf"]
    texts = ["".join(mutated(rng, parts, pieces)) for _ in range(ROUNDS // 2)]
    outcomes(lambda each: read(each, "a.mat"), texts + [text[:cut] for cut in range(len(text))])


def test_damaged_mat_files(read, base_text, tmp_path):
    rng = random.Random(3)
    network = read(base_text + "mpc.bus_name = {'a'; 'bb'}; mpc.s.t = 1;")
    save_case(network, tmp_path / "whole.mat")
    packed = (tmp_path / "whole.mat").read_bytes()
    plain = packed[:128] + zlib.decompress(packed[136:])
    files = [packed[:cut] for cut in range(0, len(packed), 7)]
    for _ in range(ROUNDS):
        data = bytearray(plain)
        for _ in range(rng.randint(1, 4)):
            data[rng.randrange(128, len(data))] = rng.choice(
                [rng.randrange(20), rng.randrange(256)]
            )
        files.append(bytes(data))
    outcomes(lambda data: read(data, "damaged.mat"), files)
