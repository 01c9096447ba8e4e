"""Error cells, formulas and merged cells. A cell is a value, an `Error` or a `Formula`."""

import io
import struct
import zipfile
from typing import NamedTuple

import openpyxl
import pytest
from numpy.testing import assert_array_equal

from peerd.core.errors import InputError
from peerd.tables import FileOptions, TableOptions, read_shard
from peerd.tables.new_rows import prepare_file
from peerd.tables.roles import Roles


class Error(NamedTuple):
    text: str = "#REF!"


class Formula(NamedTuple):
    saved: float | str | None = None


def zipped(parts):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, contents in parts.items():
            archive.writestr(name, contents)
    return file.getvalue()


def xlsx(rows, merges=(), stale=False):
    """Its cells do not state their places, which is allowed."""

    def cell(value):
        match value:
            case Error(text):
                return f'<c t="e"><v>{text}</v></c>'
            case Formula(None):
                return "<c><f>A1</f><v/></c>"
            case Formula(saved):
                return f'<c t="{"str" if saved == "" else "n"}"><f>A1</f><v>{saved}</v></c>'
            case str():
                return f'<c t="inlineStr"><is><t>{value}</t></is></c>'
        return "<c/>" if value is None else f"<c><v>{value}</v></c>"

    book, file = openpyxl.Workbook(), io.BytesIO()
    book.calculation.fullCalcOnLoad = stale
    book.save(file)
    with zipfile.ZipFile(file) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    data = "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows)
    merged = "".join(
        f'<mergeCell ref="{"ABCD"[left]}{top + 1}:{"ABCD"[right]}{bottom + 1}"/>'
        for top, left, bottom, right in merges
    )
    parts["xl/worksheets/sheet1.xml"] = (
        '<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main">'
        f"<sheetData>{data}</sheetData><mergeCells>{merged}</mergeCells></worksheet>"
    )
    return zipped(parts)


def ods(rows, merges=()):
    spans = {(top, left): (low - top + 1, far - left + 1) for top, left, low, far in merges}

    def cell(value, at):
        marks, shown = "", None
        if at in spans:
            marks = 'table:number-rows-spanned="{}" table:number-columns-spanned="{}"'
            marks = marks.format(*spans[at])
        if isinstance(value, Error | Formula):
            marks += ' table:formula="of:=[.A1]"'
        match value:
            case Error(shown):
                marks += ' office:value-type="string" office:string-value=""'
            case Formula(float(number) | int(number)) | float(number) | int(number):
                marks += f' office:value-type="float" office:value="{number}"'
            case Formula(shown):
                pass
            case str(shown):
                marks += ' office:value-type="string"'
        text = "" if shown is None else f"<text:p>{shown}</text:p>"
        return f"<table:table-cell {marks}>{text}</table:table-cell>"

    data = "".join(
        f"<table:table-row>{''.join(cell(x, (r, c)) for c, x in enumerate(row))}</table:table-row>"
        for r, row in enumerate(rows)
    )
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="data">{data}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        }
    )


def xls(rows, merges=()):
    def record(kind, data=b""):
        return struct.pack("<HH", kind, len(data)) + data

    def cell(value, at):
        match value:
            case Error(text):
                return record(0x205, at + bytes([42 if text == "#N/A" else 23, 1]))
            case Formula(saved):
                empty = b"\3\0\0\0\0\0\xff\xff"
                result = empty if saved in (None, "") else struct.pack("<d", saved)
                return record(0x06, at + result + bytes(6) + b"\3\0\x1e\1\0")
            case str():
                return record(0x204, at + struct.pack("<HB", len(value), 0) + value.encode())
        return b"" if value is None else record(0x203, at + struct.pack("<d", value))

    def part(kind, records):
        return record(0x809, struct.pack("<HH12x", 0x600, kind)) + records + record(0x0A)

    def start(offset):
        return part(5, record(0x85, struct.pack("<IHBB", offset, 0, 4, 0) + b"data"))

    def entry(name, kind, child, sector, length):
        links = (2 * len(name) + 2, kind, 1, -1, -1, child, sector, length)
        return struct.pack("<64sHBB3i36xiI4x", name.encode("utf-16-le"), *links)

    cells = b"".join(
        cell(value, struct.pack("<3H", r, c, 0))
        for r, row in enumerate(rows)
        for c, value in enumerate(row)
    )
    areas = b"".join(struct.pack("<4H", top, low, left, far) for top, left, low, far in merges)
    sheet = part(16, cells + record(0xE5, struct.pack("<H", len(merges)) + areas))
    header = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + struct.pack(
        "<16x5H10x8i109i", 62, 3, 0xFFFE, 9, 6, 1, 1, 0, 4096, -2, 0, -2, 0, 0, *[-1] * 108
    )
    table = struct.pack("<128i", -3, -2, *range(3, 10), -2, *[-1] * 118)
    folder = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096) + bytes(256)
    return header + table + folder + (start(len(start(0))) + sheet).ljust(4096, b"\0")


ALL = pytest.mark.parametrize("save", [xlsx, xls, ods])
TABLE = [["a", "g", "label"], [1, "u", 0], [2, "v", 1], [5, "u", 1]]
G = {"categorical": ("g",)}


def kinds(shard):
    return [(notice.kind, notice.column) for notice in shard.notices]


@pytest.mark.parametrize(
    ("row", "column"), [([7, Error(), 0], "g"), ([7, "u", Error("#VALUE!")], "label")]
)
def test_an_error_is_no_level_or_class(read, refusal, row, column):
    saved = xlsx([*TABLE, row])
    error = refusal(saved, missing="mean", **G)
    assert f"row 5, column '{column}': '#" in str(error) and "#" not in error.shared
    assert read(saved, missing="drop", missing_values=("#REF!", "#VALUE!"), **G).rows == 3


@pytest.mark.parametrize("cell", [Error(), Formula()])
@pytest.mark.parametrize("roles", [Roles(strata=("g",)), Roles(event="g"), Roles(weights="g")])
def test_an_unknown_value_is_refused_in_any_role(tmp_path, roles, cell):
    (path := tmp_path / "site").write_bytes(xlsx([TABLE[0], [1, 1, 2], [2, cell, 3]]))
    table = TableOptions(target="label", missing="drop")
    with pytest.raises(InputError, match="row 3, column 'g'"):
        read_shard(path, table, FileOptions(), classify=False, roles=roles)


@ALL
@pytest.mark.parametrize("cell", [Error(), Formula()])
def test_a_bad_cell_that_is_not_fitted_is_no_error(read, save, cell):
    assert not read(save([*TABLE, [7, cell, 0]]), drop=("g",)).notices
    shard = read(save([*TABLE, [None, cell, 0]]), missing="drop", **G)
    assert shard.fingerprint() == read(save(TABLE), **G).fingerprint()


@pytest.mark.parametrize("save", [xls, ods])
def test_other_workbooks_errors_are_missing_with_a_warning(read, save):
    shard = read(save([*TABLE, [Error(), "u", 0], [7, Error("#N/A"), 0]]), missing="drop", **G)
    assert shard.rows == 3 and kinds(shard) == [("gap_mark", "a")]
    assert "'#REF!'" in shard.warnings[0]


def test_an_error_saved_as_text_is_warned_of(read):
    shard = read("a,g,label\n1,#1,0\n2,#DIV/0!,1\n", **G)
    assert kinds(shard) == [("gap_mark", "g")] and "#DIV/0!" in shard.warnings[0]


def test_predicting_needs_the_features_but_not_the_target(load, prepared, tmp_path):
    schema = load(xlsx(TABLE), **G)[0]
    for cell in (Error(), Formula()):
        with pytest.raises(InputError, match="row 5, column 'g'"):
            prepared(xlsx([*TABLE, [7, cell, 0]]), schema)
        (path := tmp_path / "new").write_bytes(xlsx([*TABLE, [7, "u", cell]]))
        table = TableOptions(target="label")
        with pytest.warns(UserWarning, match="as missing"):
            (part,) = prepare_file(path, schema, table, FileOptions(), with_target=True)
        assert list(part.labelled) == [True, True, True, False]


@pytest.mark.parametrize("save", [xlsx, ods])
def test_a_formula_with_no_value_is_refused(read, refusal, save):
    error = refusal(save([*TABLE, [Formula(), "u", 0]]), missing="drop", **G)
    assert "row 5, column 'a': the formula was never calculated" in str(error)
    assert "never calculated" in str(refusal(save([TABLE[0], [Formula()] * 3]), **G))
    for last in ([Formula()] * 3, [Formula(), "Total", Formula()]):
        shard = read(save([*TABLE, last]), missing="drop", **G)
        assert shard.rows == 3 and ("formulas", "a") in kinds(shard)


@ALL
def test_saved_values_are_doubted_only_with_cause(read, save):
    def notices(*saved, **options):
        rows = [[Formula(value), "u", 0] for value in saved]
        return kinds(read(save([*TABLE, *rows], **options), missing="drop", **G))

    assert notices(0, 7, "") == []
    assert notices(0, 0) == notices("") == [("formulas", "a")]
    if save is xlsx:
        assert notices(0, 7, stale=True) == [("formulas", "a")]


@ALL
def test_a_merged_value_holds_for_its_rows(read, load, prepared, save):
    rows = [["Export"], TABLE[0], [1, "u", 0], [2, None, 1], [None, "v", None], [], [4, "v", 0]]
    saved = save(rows, [(0, 0, 0, 2), (2, 1, 3, 1), (3, 0, 4, 0), (3, 2, 4, 2), (4, 1, 5, 1)])
    schema, X, y = load(saved, **G)
    assert_array_equal(X, [[1, 1, 0], [2, 1, 0], [2, 0, 1], [4, 0, 1]])
    assert list(y) == [0, 1, 1, 0] and ("merged", "g") in kinds(read(saved, **G))
    with pytest.warns(UserWarning, match="merged"):
        assert_array_equal(prepared(saved, schema), X)


def test_merges_as_pandas_writes_them_to_ods(load):
    rows = [["g", "label"], [1, 0], [None, 1], [2, 0], [None, 1], [3, 0], [None, 1]]
    saved = ods(rows, [(1, 0, 2, -1), (3, 0, 6, -1), (5, 0, 10, -1)])
    assert list(load(saved)[1][:, 0]) == [1, 1, 2, 2, 3, 3]


@ALL
def test_merging_makes_no_rows_and_spreads_no_notes(read, save):
    rows = [["note", "a", "label"], ["x", 1, 0], ["y"], ["z", 2, 1], ["Source: the registry"]]
    shard = read(
        save(rows, [(1, 1, 2, 1), (1, 2, 2, 2), (4, 0, 4, 2)]), drop=("note",), missing="drop"
    )
    assert shard.rows == 2 and kinds(shard) == [("merged", "a"), ("merged", "label")]


@ALL
def test_names_may_be_merged_down_into_the_header(read, save):
    rows = [["age", "Lab", None, "label"], [None, "a", "b"], [50, 1, 2, 0], [60, 3, 5, 1]]
    saved = save(rows, [(0, 0, 1, 0), (0, 1, 0, 2), (0, 3, 1, 3)])
    assert read(saved, header_row=2, features=("age", "b")).describe(1).names == ("age", "b")
    assert "'age' is not used" in read(saved, header_row=2).warnings[0]
