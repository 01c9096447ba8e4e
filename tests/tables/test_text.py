import gzip

import pytest

from peerd.core.errors import InputError
from peerd.core.text import decode_text
from peerd.tables import FileOptions, TableOptions, read_shard

TOML = '[problem]\ntarget = "Größe €"\n'


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "cp1252"]
    + [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")],
)
def test_decode_text(encoding):
    assert decode_text(TOML.encode(encoding), "peers.toml") == TOML


@pytest.mark.parametrize("raw", [TOML.encode("utf-16")[:-1], b"\x7fELF\x02\x01\x01\x00" * 9])
def test_decode_text_refuses_what_is_not_text(raw):
    with pytest.raises(InputError, match=r"peers\.toml is"):
        decode_text(raw, "peers.toml")


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("Москва", "cp1251"), ("Łódź", "cp1250"), ("東京都", "cp932"), ("疤尖激阶", "gbk")],
)
def test_other_code_pages_must_be_named(load, refusal, word, encoding):
    raw = f"a,label\n1,{word}\n2,x\n".encode(encoding)
    assert "encoding =" in refusal(raw).shared
    assert load(raw, encoding=encoding)[0].classes == ("x", word)


@pytest.mark.parametrize("word", ["Größe", "coração", "£m", "m³", "“déjà”", "°C", "¿qué?"])
def test_western_text_needs_no_setting(load, word):
    assert word in load(f"a,label\n1,{word}\n2,x\n".encode("cp1252"))[0].classes


def test_a_wrong_code_page_shows_when_peers_meet(read, agree):
    text = "a,label\n1,Plzeň\n2,Brno\n"
    with pytest.raises(InputError, match='encoding = "cp1250"'):
        agree(read(text), read(text.encode("cp1250")))


def test_a_byte_order_mark_outranks_the_setting(load):
    raw = "a,label\n1,é\n2,x\n".encode("utf-8-sig")
    assert load(raw, encoding="cp1251")[0].classes == ("x", "é")


@pytest.mark.parametrize(
    ("raw", "settings", "message"),
    [
        (b"", {}, "is empty"),
        (gzip.compress(b"a,label\n" + b"1,0\n2,1\n" * 99, mtime=0)[:-9], {}, "cut short"),
        ("a,label\n1,0\n".encode("utf-16")[:-1], {}, "not valid utf-16"),
        (b"a,label\n1,0\n2,1\n\0\0\0", {}, "damaged"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "Excel workbook"),
        (b"a,label\n1,0\n", {"encoding": "hex"}, "not known"),
        (b"a,label\n1,0\n", {"delimiter": "::"}, "one character"),
        (b"a,label\n1,0\n", {"header_row": 9}, "ends before row 9"),
        (b"a,label\n1,0\n", {"format": "parquet"}, "not a Parquet file"),
        (b"a,label\n1,0\n", {"format": "npz"}, "not an .npz file"),
    ],
)
def test_unreadable_contents(refusal, raw, settings, message):
    assert message in str(refusal(raw, **settings))


@pytest.mark.parametrize(
    ("name", "message"), [("absent.csv", "does not exist"), (".", "folder"), ("x" * 300, "cannot")]
)
def test_unreadable_paths(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        read_shard(tmp_path / name, TableOptions(), FileOptions(), classify=True)
