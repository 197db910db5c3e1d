"""Whatever a file or a caller describes, the kernels refuse it or run it within their memory."""

import ast
import math
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.dlpack import to_dlpack

from matrl_schedules.backends import extension, native, native_direct
from matrl_schedules.steps.program import Instruction, Program

ARITY = {"sum": 0, "product": 2, "symmetric": 2, "gram": 1, "apply": 2}
FUSED = ("sum", "product", "symmetric", "gram")
ARITY |= {"inverse": 1, "spd_inverse": 1, "fold": 1, "solve": 3}
SETTINGS = {"fold": (1.0,), "solve": (2.0, 1.0, 1e-6, 48.0)}
NUMBERS = st.floats(0.25, 1.0)
JUNK = st.sampled_from([math.nan, math.inf, 1e300, -1e300, 0.0, 5e-324])


@st.composite
def programs(draw, faults):
    """Registers are reused freely: twice in one instruction, as operand and term, or never."""

    def sometimes(usual, fault):
        return draw(fault if faults and draw(st.integers(0, 24)) == 0 else usual)

    instructions = []
    for target in range(1, draw(st.integers(1, 8))):

        def register(target=target):
            return sometimes(st.integers(0, target - 1), st.integers(-2, 2**40))

        kinds = [*ARITY] if faults else ["sum", "product", "gram", "apply", "fold"]
        kind = sometimes(st.sampled_from(kinds), st.text("abc", max_size=3))
        count = sometimes(st.just(ARITY.get(kind, 1)), st.integers(0, 4))
        fields = {"operands": tuple(register() for _ in range(count))}
        usual = SETTINGS.get(kind, ())
        fields["settings"] = sometimes(st.just(usual), st.tuples(*[JUNK] * max(len(usual), 1)))
        if sometimes(st.just(kind in FUSED), st.just(True)):
            terms = range(draw(st.integers(0, 3)))
            fields["terms"] = tuple((sometimes(NUMBERS, JUNK), register()) for _ in terms)
            fields |= {"scale": sometimes(NUMBERS, JUNK), "shift": sometimes(NUMBERS, JUNK)}
        instructions.append(Instruction(target, kind, **fields))
    last = len(instructions)
    output = sometimes(NUMBERS, JUNK), sometimes(st.integers(0, last), st.just(last + 1))
    return Program(tuple(instructions), (output,))


def on_eigenvalues(program, values):
    registers = [values]
    for step in program.instructions:
        operands = [registers[i] for i in step.operands]
        if step.kind == "sum":
            value = 0 * values
        else:
            value = 2 * operands[0] if step.kind == "fold" else operands[0] * operands[-1]
        registers.append(
            step.scale * value + step.shift + sum(w * registers[i] for w, i in step.terms)
        )
    return program.outputs[0][0] * registers[program.outputs[0][1]]


@settings(max_examples=150)
@given(programs(faults=False), st.integers(1, 40))
def test_a_sound_program_computes_what_it_says(program, n):
    values = 0.2 + 0.3 * torch.rand(3, n, dtype=torch.float64)
    Q = torch.linalg.qr(torch.randn(3, n, n, dtype=torch.float64)).Q
    A = (Q * values[:, None]) @ Q.mT
    out, expected = torch.empty_like(A), on_eigenvalues(program, values)
    native.execute(native.compile_program(program), [A], [out])
    assert (out - (Q * expected[:, None]) @ Q.mT).norm() <= 1e-11 * expected.norm()


@settings(max_examples=600)
@given(
    programs(faults=True), st.integers(1, 35), st.integers(0, 20), st.sampled_from(native.DTYPES)
)
def test_any_program_is_refused_or_stays_within_its_tensors(program, n, extra_rows, dtype):
    A = torch.randn(2, n + extra_rows, n, dtype=dtype)
    before = A.clone()
    try:
        compiled = native.compile_program(program, rectangular=extra_rows > 0)
    except ValueError:
        return
    accepted = 0
    for rows in {n, n + extra_rows}:
        guarded = torch.full((4, rows, n), 7.0, dtype=dtype)
        try:
            native.execute(compiled, [A], [guarded[1:3]])
            accepted += 1
        except ValueError:
            assert (guarded == 7).all()
        assert (guarded[::3] == 7).all()
    assert accepted == 1 and torch.equal(A, before)


@pytest.mark.parametrize(
    ("instruction", "words"),
    [
        (Instruction(1, "jump"), "unknown kind"),
        (Instruction(1, "product", (0,)), "wrong number"),
        (Instruction(1, "solve", (0, 0, 0)), "wrong number"),
        (Instruction(1, "gram", (1,)), "before it is written"),
        (Instruction(1, "gram", (9,)), "before it is written"),
        (Instruction(1, "gram", (0,), terms=((1.0, 0),)), "rectangle"),
        (Instruction(1, "apply", (0, 0)), "rectangle"),
        (Instruction(1, "inverse", (0,), shift=1.0), "no scale or sum"),
        (Instruction(1, "gram", (0,), scale=math.inf), "not finite"),
        (Instruction(2, "gram", (0,)), "never written"),
    ],
)
def test_each_fault_is_named(instruction, words):
    with pytest.raises(ValueError, match=words):
        native.compile_program(Program((instruction,), ((1.0, 1),)), rectangular=True)


@pytest.mark.parametrize(
    "fields",
    [
        ("polar", 2, [0.0], 1),
        ("root", 9, [0.5], 1),
        ("root", 2, [0.5, -0.5], 1),
        ("root", 2, [0.5], 2),
        ("inverse", 2, [-1.0], 1),
        ("logarithm", 2, [0.5], 1),
    ],
)
def test_a_schedule_must_fit_its_program(fields):
    program = native.compile_program(Program((), ((1.0, 0),)))
    native.compile_schedule(program, "root", 2, [0.5], 1, False, False)
    with pytest.raises(ValueError, match="schedule"):
        native.compile_schedule(program, *fields, False, False)


@pytest.mark.parametrize(
    "out",
    [
        torch.empty(2, 3, 4),
        torch.empty(1, 3, 3),
        torch.empty(2, 9),
        torch.empty(2, 3, 3, dtype=torch.float64),
        torch.empty(2, 3, 3, dtype=torch.int32),
        torch.empty(2, 3, 6)[..., ::2],
    ],
)
def test_tensors_that_do_not_fit_are_refused(out):
    A, values = torch.eye(3).repeat(2, 1, 1), torch.ones(2, 3)
    with pytest.raises((ValueError, TypeError)):
        native_direct.assemble(A, values, ("power", 0.5), out)
    with pytest.raises((ValueError, TypeError)):
        native.module.eigh(to_dlpack(A), to_dlpack(values.double()), to_dlpack(out), True, False, 1)


def test_the_type_stub_names_what_the_module_has():
    stub = ast.parse((Path(extension.__file__).parent.parent / "_native.pyi").read_text())
    named = {
        getattr(node, "name", None) or getattr(getattr(node, "target", None), "id", "_")
        for node in stub.body
    }
    public = [
        {name for name in names if name[0] != "_"} for names in (named, vars(extension.module))
    ]
    assert public[0] == public[1]
