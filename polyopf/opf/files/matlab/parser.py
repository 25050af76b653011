"""Recursive descent from tokens to the syntax tree, with MATLAB's precedence and spacing rules."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from polyopf.errors import InputError
from polyopf.opf.files.limits import PLAIN_ROWS_PER_STEP, Budget, check_nesting, check_size
from polyopf.opf.files.matlab import syntax as s
from polyopf.opf.files.matlab.functions import NO_EFFECT
from polyopf.opf.files.matlab.local_functions import skip_local_functions
from polyopf.opf.files.matlab.rows import name_rows, number_rows
from polyopf.opf.files.matlab.scanner import Scanner, Token
from polyopf.opf.files.matlab.syntax import LineError

# From the loosest to the tightest. Signs come next, and powers and transposes last.
_LEVELS = ("||", "&&", "|", "&", "< <= > >= == ~=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {symbol: k for k, level in enumerate(_LEVELS) for symbol in level.split()}
_SIGNS = ("+", "-", "~")
_SEPARATORS = (";", ",", "\n")
_STATEMENT_ENDS = (*_SEPARATORS, "eof")
_BLOCK_ENDS = {"end", "endif", "endfor", "endfunction", "else", "elseif", "function"}
_BLOCK_ENDS |= {"case", "otherwise", "catch", "endwhile", "endswitch", "end_try_catch"}
# Blocks that are parsed only to know what they set, and the words that start their later parts.
_UNEVALUATED = {"while": (), "switch": ("case", "otherwise"), "try": ("catch",)}
_UNSUPPORTED = ("global", "persistent", "parfor", "do")
_NAME = re.compile(r"[A-Za-z]\w*+")
_CAUGHT = re.compile(r"(?!end\b)[A-Za-z]\w*+[ \t]*+[\n;,%]")  # the name in `catch err`


class Parser:
    """Parses one file: call ``outputs``, then ``body``.

    ``comma_lines`` collects the lines of the table rows that seem to have decimal commas.
    """

    def __init__(self, text: str) -> None:
        self.comma_lines: list[int] = []
        self._budget = Budget()
        self._in = Scanner(text, self._budget)
        self._depth = 0
        self._is_function = False
        # Directly inside [] or {}, where a space can end a cell.
        self._in_matrix = False

    def outputs(self) -> tuple[str, ...]:
        """The names that the file's function returns; none for a script."""
        self._skip_separators()
        if self._word() != "function":
            return ()
        self._is_function = True
        self._in.take()
        names = self._names("]") if self._accept("[") else (self._expect("name").text,)
        if not self._accept("="):
            raise LineError(self._in.line, "the function returns nothing, so it is not a case")
        # Files are renamed freely, and the name here sometimes follows: case-9.v2.
        while self._in.token.kind in ("name", "number", "-", "."):
            self._in.take()
        if self._accept("("):
            self._names(")")
        return names

    def body(self) -> tuple[s.Statement, ...]:
        """The statements of the file's function or script."""
        try:
            statements = self._block()
            if self._is_function and self._word() in ("end", "endfunction"):
                self._in.take()
                self._skip_separators()
            if self._word() == "function":
                skip_local_functions(self._in)
            self._expect("eof")
        except LineError:
            raise
        except InputError as error:
            raise LineError(self._in.line, str(error)) from None
        return statements

    def _block(self) -> tuple[s.Statement, ...]:
        """The statements up to a word that ends a block, or to the end of the file."""
        statements = []
        with self._nested(in_matrix=False):
            self._skip_separators()
            while self._in.token.kind != "eof" and self._word() not in _BLOCK_ENDS:
                statements.append(self._statement())
                if self._at_decimal_comma():
                    raise LineError(self._in.line, "a number has a decimal comma; write a point")
                self._expect_statement_end()
                self._skip_separators()
        return tuple(statements)

    def _statement(self) -> s.Statement:
        line = self._in.line
        word = self._word()
        if word == "if":
            return self._if(line)
        if word == "for":
            return self._for(line)
        if word in _UNEVALUATED:
            return self._unevaluated(line, word)
        if word in _UNSUPPORTED:
            raise LineError(line, f"a '{word}' statement is not supported in a case file")
        if self._accept("["):
            return self._unpack(line)
        target = self._reference()
        if self._in.token.kind == "=":
            return s.Assign(line, target, self._right_side())
        if target.name in (*NO_EFFECT, "clear") and not target.path:
            return s.Command(line, s.Reference(target.name, (self._words(),)))
        if self._in.token.kind not in _STATEMENT_ENDS:
            raise LineError(line, f"unexpected {self._in.token} after {target.name[:40]!r}")
        return s.Command(line, target)

    def _unpack(self, line: int) -> s.Statement:
        """``[a, b] = ...``, after its opening bracket. Only a function's values are evaluated."""
        start = self._in.token.start
        targets = []
        with self._nested(in_matrix=True):
            while not self._accept("]"):
                targets.append(s.Reference("~") if self._accept("~") else self._reference())
                self._accept(",")
        if self._in.token.kind != "=":
            raise self._unexpected()
        call = self._right_side()
        if isinstance(call, s.Reference) and not any(target.path for target in targets):
            return s.Unpack(line, tuple(target.name for target in targets), call)
        value = self._unparsed(start, line, "this assignment of several values")
        return s.If(line, ((value, tuple(s.Assign(line, each, value) for each in targets)),))

    def _unevaluated(self, line: int, keyword: str) -> s.Statement:
        """A loop or a choice whose condition is unknown, with all the statements of its parts."""
        start = self._in.token.start
        body = list[s.Statement]()
        while self._in.token.start == start or self._word() in _UNEVALUATED[keyword]:
            word = self._in.take().text
            if word in ("while", "switch", "case"):
                self._expression()
            elif word == "catch" and _CAUGHT.match(self._in.text, self._in.token.start):
                self._in.take()
            body += self._block()
        self._end_of(keyword, line)
        condition = self._unparsed(start, line, f"a '{keyword}' statement")
        if keyword == "while":
            return s.For(line, "~", condition, tuple(body))
        return s.If(line, ((condition, tuple(body)),))

    def _unparsed(self, start: int, line: int, what: str) -> s.Unparsed:
        """Stands for the text from ``start`` up to the next token."""
        names = frozenset(_NAME.findall(self._in.text, start, self._in.token.start))
        return s.Unparsed(LineError(line, f"{what} is not supported in a case file"), names)

    def _right_side(self) -> s.Expression:
        """What follows ``=``. Syntax that we lack is an error only if its value is needed."""
        start = self._in.token.stop
        depth = self._depth
        try:
            self._in.take()
            expression = self._expression()
            self._expect_statement_end()
        except LineError as error:
            if (end := self._in.statement_end(start)) is None:
                raise
            self._depth = depth
            self._in_matrix = False
            self._in.jump(end)
            return s.Unparsed(error, frozenset(_NAME.findall(self._in.text, start, end)))
        return expression

    def _words(self) -> s.Subscript:
        """The arguments of a command such as ``format long``."""
        words = []
        while self._in.token.kind not in _STATEMENT_ENDS:
            if self._in.token.kind == "=":
                raise self._unexpected()
            words.append(s.Constant(self._in.take().text))
        return s.Subscript("(", tuple(words))

    def _if(self, line: int) -> s.If:
        arms: list[tuple[s.Expression, tuple[s.Statement, ...]]] = []
        while not arms or self._word() == "elseif":
            self._in.take()
            arms.append((self._expression(), self._block()))
        if self._word() == "else":
            self._in.take()
            arms.append((s.Constant(1.0), self._block()))
        self._end_of("if", line)
        return s.If(line, tuple(arms))

    def _for(self, line: int) -> s.For:
        self._in.take()
        bracketed = self._accept("(")
        name = self._expect("name").text
        self._expect("=")
        values = self._expression()
        if bracketed:
            self._expect(")")
        body = self._block()
        self._end_of("for", line)
        return s.For(line, name, values, body)

    def _end_of(self, keyword: str, line: int) -> None:
        if self._word() not in ("end", "end_try_catch" if keyword == "try" else f"end{keyword}"):
            raise LineError(line, f"this '{keyword}' has no 'end' (is the file cut off?)")
        self._in.take()

    def _names(self, close: str) -> tuple[str, ...]:
        names = []
        while not self._accept(close):
            names.append("~" if self._accept("~") else self._expect("name").text)
            self._accept(",")
        return tuple(names)

    def _expression(self, lowest: int = 0) -> s.Expression:
        """An expression whose binary operators have at least the precedence ``lowest``."""
        left = self._signed()
        while (level := self._binary_level()) >= lowest:
            rest = []
            while self._binary_level() == level:
                rest.append((self._in.take().kind, self._expression(level + 1)))
            if level != _PRECEDENCE[":"]:
                left = s.Chain(left, tuple(rest))
            elif len(rest) <= 2:
                left = s.Range(left, rest[0][1] if rest[1:] else s.Constant(1.0), rest[-1][1])
            else:
                raise LineError(self._in.line, "a range has at most three parts")
        return left

    def _binary_level(self) -> int:
        """The precedence of the next token as a binary operator, or -1 if it is not one."""
        token = self._in.token
        if self._starts_cell() and token.kind in _SIGNS:
            # [1 -2] is two cells and [1 - 2] is one.
            following = self._in.text[token.stop : token.stop + 3]
            if not (following[:1].isspace() or following == "..."):
                return -1
        return _PRECEDENCE.get(token.kind, -1)

    def _signed(self, is_exponent: bool = False) -> s.Expression:
        """An operand with its signs, and its powers and transposes unless it is an exponent."""
        if self._in.token.kind in _SIGNS:
            with self._nested(self._in_matrix):
                return s.Unary(self._in.take().kind, self._signed(is_exponent))
        base = self._primary()
        rest = []
        while not is_exponent and self._in.token.kind in ("^", ".^", "'", ".'"):
            operator = self._in.take().kind
            rest.append((operator, self._signed(is_exponent=True) if "^" in operator else None))
        return s.Chain(base, tuple(rest)) if rest else base

    def _primary(self) -> s.Expression:
        """A number, a text, a matrix, a reference, ``end``, or an expression in brackets."""
        token = self._in.token
        if token.kind == "number":
            return s.Constant(float(self._in.take().text.lower().replace("d", "e")))
        if token.kind == "string":
            return s.Constant(self._in.take().text)
        if token.kind in ("[", "{"):
            return self._matrix()
        if self._accept("("):
            with self._nested(in_matrix=False):
                inner = self._expression()
            self._expect(")")
            return inner
        if self._word() == "end":
            self._in.take()
            return s.End()
        return self._reference()

    def _reference(self) -> s.Reference:
        """A name with the fields and subscripts that follow it."""
        name = self._expect("name").text
        path: list[str | s.Subscript] = []
        while not self._starts_cell():
            if self._accept("."):
                path.append(self._field())
            elif self._accept("("):
                path.append(s.Subscript("(", self._arguments(")")))
            elif self._accept("{"):
                path.append(s.Subscript("{", self._arguments("}")))
            else:
                break
        return s.Reference(name, tuple(path))

    def _field(self) -> str | s.Subscript:
        """A name that is computed, as in ``s.(name)``, is a subscript that is unknown."""
        start = self._in.token.start
        line = self._in.line
        if not self._accept("("):
            return self._expect("name").text
        self._arguments(")")
        return s.Subscript("(", (self._unparsed(start, line, "a computed field name"),))

    def _arguments(self, close: str) -> tuple[s.Expression | None, ...]:
        """The arguments up to the bracket ``close``. A lone colon is None."""
        arguments: list[s.Expression | None] = []
        with self._nested(in_matrix=False):
            while not self._accept(close):
                if arguments:
                    self._expect(",")
                arguments.append(None if self._accept(":") else self._expression())
        return tuple(arguments)

    def _matrix(self) -> s.Matrix:
        """A matrix or cell array. Plain rows are read in bulk, and others token by token."""
        opening = self._in.take()
        close = "}" if opening.kind == "{" else "]"
        rows = []
        cells = 0
        with self._nested(in_matrix=True):
            while not self._accept(close):
                token = self._in.token
                if token.kind in (";", "\n"):
                    self._in.take()
                elif plain := (
                    name_rows(self._in.text, token.start)
                    if close == "}"
                    else number_rows(self._in.text, token.start, token.line, self.comma_lines)
                ):
                    self._budget.step(len(plain[0]) // PLAIN_ROWS_PER_STEP)
                    self._budget.allocate(plain[0].size)
                    check_size(cells := cells + plain[0].size)
                    rows.append(s.Rows(token.line, plain[0]))
                    self._in.jump(plain[1])
                else:
                    rows.append(s.Rows(token.line, self._row(opening, close)))
        return s.Matrix(tuple(rows), is_cell=opening.kind == "{")

    def _row(self, opening: Token, close: str) -> tuple[s.Expression, ...]:
        """The cells of one row. Notes its line if it seems to have a decimal comma."""
        cells: list[s.Expression] = []
        separated = True
        split_by_blank = False
        comma_line = None
        while (token := self._in.token).kind not in (close, ";", "\n"):
            if token.kind in ("eof", "="):
                hint = " (is the file cut off?)" if token.kind == "eof" else ""
                cause = f"the '{opening.kind}' opened on line {opening.line} is not closed{hint}"
                raise LineError(token.line, cause)
            if not (separated or token.after_space):
                raise self._unexpected()
            split_by_blank |= not separated
            cells.append(self._expression())
            comma_line = self._in.line if self._at_decimal_comma() else comma_line
            separated = self._accept(",")
        if split_by_blank and comma_line:
            self.comma_lines.append(comma_line)
        return tuple(cells)

    @contextmanager
    def _nested(self, in_matrix: bool) -> Iterator[None]:
        """Go one level deeper, into brackets or a block."""
        check_nesting(self._depth)
        outer = self._in_matrix
        self._in_matrix = in_matrix
        self._depth += 1
        yield
        self._depth -= 1
        self._in_matrix = outer

    def _at_decimal_comma(self) -> bool:
        """Whether the next token is a comma with a digit on each side."""
        start = self._in.token.start
        return bool(start and re.fullmatch(r"\d,\d", self._in.text[start - 1 : start + 2]))

    def _starts_cell(self) -> bool:
        """Whether a blank before the next token may end a cell."""
        return self._in_matrix and self._in.token.after_space

    def _word(self) -> str | None:
        """The next token, if it is a name."""
        return self._in.token.text if self._in.token.kind == "name" else None

    def _skip_separators(self) -> None:
        while self._in.token.kind in _SEPARATORS:
            self._in.take()

    def _accept(self, kind: str) -> bool:
        found = self._in.token.kind == kind
        if found:
            self._in.take()
        return found

    def _expect(self, kind: str) -> Token:
        if self._in.token.kind != kind:
            raise self._unexpected()
        return self._in.take()

    def _expect_statement_end(self) -> None:
        if self._in.token.kind not in _STATEMENT_ENDS:
            raise self._unexpected()

    def _unexpected(self) -> LineError:
        return LineError(self._in.line, f"unexpected {self._in.token}")
