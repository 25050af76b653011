"""Run a syntax tree. A statement takes effect, or what it sets becomes an error with its line."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.limits import MAX_NESTING, Budget, check_nesting
from polyopf.opf.files.matlab import functions, indexing, unknown, values
from polyopf.opf.files.matlab import syntax as s
from polyopf.opf.files.matlab.rows import width_error
from polyopf.opf.files.matlab.syntax import LineError
from polyopf.opf.files.matlab.unknown import Unknown
from polyopf.opf.files.matlab.values import Value

_JUMPS = ("return", "break", "continue")

Loader = Callable[[str, bool], dict[str, Value] | None]
"""The case of a name. Given True, the name is that of a function, and None says it is no case."""


@contextmanager
def _on(line: int, context: str = "") -> Iterator[None]:
    """Give a line to any error that has none yet."""
    try:
        yield
    except LineError:
        raise
    except InputError as error:
        raise LineError(line, f"{context}{error}") from None


class Evaluator:
    """Runs statements, which set ``variables``.

    ``failures`` has the errors, by line, of the statements that left something unknown.
    """

    def __init__(self, load: Loader) -> None:
        self.variables: dict[str, Any] = {}
        self.failures: dict[int, LineError] = {}
        self._load = load
        self._budget = Budget()
        self._ends: list[int] = []  # what `end` means in each subscript that is being evaluated

    def run(self, statements: Sequence[s.Statement]) -> None:
        """Run a file's statements from first to last, or to a `return`."""
        # As in MATLAB, 1/0 is Inf and 0/0 is NaN; the network's checks name the row they land in.
        with np.errstate(all="ignore"):
            jump = self._block(statements)
        if jump in ("break", "continue"):
            raise InputError(f"there is a '{jump}' outside any loop")

    def _block(self, statements: Sequence[s.Statement]) -> str | None:
        """Run a block; return the jump that ended it early, if any."""
        for statement in statements:
            context = ""
            if isinstance(statement, s.Assign):
                fields = [part for part in statement.target.path if isinstance(part, str)]
                context = f"in {'.'.join([statement.target.name, *fields])[:80]}, "
            with _on(statement.line, context):
                self._budget.step()
            try:
                with _on(statement.line, context):
                    if jump := self._execute(statement):
                        return jump
            except LineError as error:
                self._give_up(statement, error)
        return None

    def _give_up(self, statement: s.Statement, error: LineError) -> None:
        """Make unknown all that the statement could set, or raise if that cannot be told."""
        parts = unknown.parts(statement)
        with _on(statement.line):
            self._budget.step(len(parts))
        # `error` gives no case at all, and a loop's own jumps stay inside it.
        harmless = {*functions.NO_EFFECT, "error"}
        harmless |= {"break", "continue"} if isinstance(statement, s.For) else set()
        if unknown.runs_text_as_code(parts) or unknown.commands(parts) - harmless:
            raise error
        self._ends.clear()
        self.failures.setdefault(statement.line, error)
        if isinstance(statement, s.Assign) and self._marked_cells(statement):
            return
        for target in unknown.targets(parts):
            holder = self.variables
            key = target.name
            for part in target.path[:MAX_NESTING]:
                if isinstance(part, str) and isinstance(holder.setdefault(key, {}), dict):
                    holder = holder[key]
                    key = part
                else:
                    break
            holder[key] = Unknown(error)

    def _marked_cells(self, statement: s.Assign) -> bool:
        """If the statement sets some cells of a matrix, and which is known, mark just those."""
        name = statement.target.name
        path = statement.target.path
        if not (path and isinstance(path[-1], s.Subscript)):
            return False
        try:
            table = self._lookup(s.Reference(name, path[:-1]), only_size=True)
            if name not in self.variables or values.array(table).dtype != float:
                return False
            if isinstance(statement.value, s.Matrix) and not statement.value.rows:
                return False  # a deletion
            mark = unknown.mark(statement.line)
            self.variables[name] = self._stored(self.variables[name], path, mark, False)
        except InputError:
            self._ends.clear()
            return False
        return True

    def _execute(self, statement: s.Statement) -> str | None:
        """Run one statement; return the jump that it makes, if any."""
        match statement:
            case s.Assign(_, target, expression):
                check_nesting(len(target.path))
                value = values.copied(self._value(expression), self._budget)
                erase = isinstance(expression, s.Matrix) and not (
                    expression.rows or expression.is_cell
                )
                old = self.variables.get(target.name)
                self.variables[target.name] = self._stored(old, target.path, value, erase)
            case s.Unpack(_, names, call):
                if call.name in self.variables or call.path[1:]:
                    raise InputError("only a function can give several values")
                results, _ = self._call(call, len(names))
                for name, result in zip(names, results, strict=True):
                    self.variables[name] = values.copied(result, self._budget)
            case s.Command(_, call):
                return self._command(call)
            case s.If(_, arms):
                for condition, body in arms:
                    truth = values.logical(self._value(condition))
                    self._budget.allocate(truth.size)
                    if truth.size and truth.all():
                        return self._block(body)
            case s.For(_, name, expression, body):
                columns = values.array(values.copied(self._value(expression), self._budget))
                self._budget.step(columns.shape[1])
                for column in columns.T:
                    self.variables[name] = column[:, None]
                    if (jump := self._block(body)) in ("break", "return"):
                        return jump if jump == "return" else None
        return None

    def _command(self, call: s.Reference) -> str | None:
        """Run a name or call that stands alone; return the jump that it makes, if any."""
        if call.name in _JUMPS and not call.path:
            return call.name
        if call.name == "define_constants":
            for constants in functions.INDEX_FUNCTIONS.values():
                self._budget.step(len(constants))
                self.variables |= {name: np.full((1, 1), k) for name, k in constants.items()}
        elif call.name in self.variables:
            # MATLAB would only display the value, so it does not matter if that is unknown.
            with suppress(LineError):
                self._value(call)
        elif call.name == "clear":
            self._clear(call)
        elif call.name not in functions.NO_EFFECT or unknown.runs_text_as_code(unknown.parts(call)):
            self._value(call)
        return None

    def _clear(self, call: s.Reference) -> None:
        arguments = call.path[0].arguments if isinstance(call.path[0], s.Subscript) else [None]
        names = [each.value if isinstance(each, s.Constant) else None for each in arguments]
        if not all(isinstance(name, str) and name.isidentifier() for name in names):
            raise InputError("clear takes only the names of variables")
        for name in list(self.variables) if names in ([], ["all"], ["variables"]) else names:
            self.variables.pop(str(name), None)

    def _stored(
        self, old: Value | None, path: Sequence[str | s.Subscript], value: Value, erase: bool
    ) -> Value:
        """``old`` with ``value`` put at ``path``; ``erase`` is MATLAB's ``= []``."""
        if not path:
            return value
        if isinstance(old, Unknown):
            raise old.error
        part = path[0]
        if isinstance(part, str):
            if old is None or (isinstance(old, np.ndarray) and not old.size):
                old = {}
            if not isinstance(old, dict):
                raise InputError(f"only a struct can have the field {part[:63]}")
            old[part] = self._stored(old.get(part), path[1:], value, erase)
            return old
        if path[1:]:
            raise InputError("struct arrays and nested subscripts are not supported")
        table = np.zeros((0, 0)) if old is None else values.array(old)
        subscripts = self._subscripts(table, part)
        if part.bracket == "{":
            if any(each is None or each.size != 1 for each in subscripts):
                raise InputError("braces must select one cell")
            value = values.boxed(value)
        elif erase:
            return indexing.delete(table, subscripts, self._budget)
        return indexing.assign(table, subscripts, values.array(value), self._budget)

    def _value(self, expression: s.Expression) -> Value:
        """The value of an expression."""
        self._budget.step()
        match expression:
            case s.Constant(constant):
                return constant if isinstance(constant, str) else np.array(constant, ndmin=2)
            case s.Reference():
                return self._lookup(expression)
            case s.End():
                if not self._ends:
                    raise InputError("'end' stands outside any subscript")
                return np.array(float(self._ends[-1]), ndmin=2)
            case s.Unary(operator, operand):
                return values.unary(operator, self._value(operand), self._budget)
            case s.Range(start, step, stop):
                a, b, c = (values.scalar(self._value(each)) for each in (start, step, stop))
                return values.colon(a, b, c, self._budget)
            case s.Chain():
                return self._chain(expression)
            case s.Matrix():
                return self._matrix(expression)
            case s.Unparsed(error):
                raise error

    def _chain(self, chain: s.Chain) -> Value:
        """Apply operators from left to right. `&&` and `||` skip an operand that cannot matter."""
        left = self._value(chain.first)
        for operator, operand in chain.rest:
            self._budget.step()
            if operand is None:
                left = values.array(left).T
            elif operator in ("&&", "||"):
                if bool(values.scalar(values.logical(left))) != (operator == "||"):
                    left = self._value(operand)
                left = np.array(bool(values.scalar(values.logical(left))), ndmin=2)
            else:
                left = values.binary(operator, left, self._value(operand), self._budget)
        return left

    def _matrix(self, matrix: s.Matrix) -> Value:
        """Join the cells of each row, and then the rows."""
        blocks = []
        sizes = []
        for rows in matrix.rows:
            block: Any = rows.content
            if not isinstance(block, np.ndarray):
                with _on(rows.line):
                    cells = [self._value(cell) for cell in block]
                    if matrix.is_cell:
                        cells = [values.boxed(cell) for cell in cells]
                    block = values.concatenate(cells, 1, self._budget)
            blocks.append(block)
            if isinstance(block, np.ndarray) and block.size:
                sizes.append((rows.line, block.shape[1], block.shape[0]))
        if len({width for _, width, _ in sizes}) > 1:
            raise width_error(sizes)
        if matrix.is_cell and not blocks:
            return np.empty((0, 0), dtype=object)
        return values.concatenate(blocks, 0, self._budget)

    def _lookup(self, reference: s.Reference, only_size: bool = False) -> Value:
        """A reference's value. Unknown cells in it are an error, unless ``only_size`` is used."""
        if reference.name in self.variables:
            value = self.variables[reference.name]
            path = reference.path
        else:
            (value,), path = self._call(reference, 1)
        for part in path:
            self._budget.step()
            if isinstance(value, Unknown):
                break
            if isinstance(part, str):
                if not isinstance(value, dict) or part not in value:
                    raise InputError(f"there is no field {part[:63]}")
                value = value[part]
                continue
            table = values.array(value)
            value = indexing.select(table, self._subscripts(table, part), self._budget)
            if part.bracket == "{":
                if not values.is_cell(value) or value.size != 1:
                    raise InputError("braces must select one cell of a cell array")
                value = value[0, 0]
        if isinstance(value, Unknown):
            raise value.error
        if self.failures and not only_size and isinstance(value, np.ndarray):
            self._budget.allocate(value.size)
            for line in unknown.marked_lines(value)[:1]:
                raise self.failures[int(line)]
        return value

    def _call(
        self, reference: s.Reference, outputs: int
    ) -> tuple[list[Value], tuple[str | s.Subscript, ...]]:
        """A function's results, and the part of the reference that follows the call."""
        path = reference.path
        arguments: list[Value] = []
        if path and isinstance(path[0], s.Subscript) and path[0].bracket == "(":
            for argument in path[0].arguments:
                if argument is None:
                    raise functions.unknown(reference.name)
                if reference.name in functions.OF_SIZE and isinstance(argument, s.Reference):
                    arguments.append(self._lookup(argument, only_size=not arguments))
                else:
                    arguments.append(self._value(argument))
            path = path[1:]
        match reference.name, arguments:
            case "exist", [str(name), str("var")] if outputs == 1:
                return [functions.is_set(self.variables, name)], path
        if outputs == 1 and (case := self._case(reference.name, arguments)):
            return [values.copied(case, self._budget)], path
        return functions.call(reference.name, arguments, self._budget, outputs), path

    def _case(self, name: str, arguments: list[Value]) -> dict[str, Value] | None:
        """The other case that a call stands for, if any: ``loadcase('case9')``, or ``case9``."""
        match name, arguments:
            case "loadcase", [str(case)]:
                return self._load(case, False)
            case "loadcase", [dict(case)]:
                return case
            case _, [] if not functions.is_evaluated(name):
                return self._load(name, True)
        return None

    def _subscripts(self, table: np.ndarray, subscript: s.Subscript) -> indexing.Subscripts:
        """Evaluate the subscripts of a table, in each of which `end` is its own extent."""
        result: indexing.Subscripts = []
        ends = indexing.extents(table, len(subscript.arguments))
        for argument, end in zip(subscript.arguments, ends, strict=True):
            self._ends.append(end)
            result.append(None if argument is None else values.array(self._value(argument)))
            self._ends.pop()
        return result
