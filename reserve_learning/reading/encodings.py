"""Bring a text file to UTF-8 with plain line ends."""

import codecs
import re
from contextlib import suppress

from charset_normalizer import from_bytes

from reserve_learning.errors import InputError
from reserve_learning.reading.options import Options

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ALPHABETS = ["cp1251", "cp1253"]
_EAST_ASIAN = ["cp932", "gb18030", "cp949", "cp950"]
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_FOREIGN = (
    (rb"%PDF", "a PDF"),
    (rb"(?i)\s*<(?:!doctype\s+)?(?:html|head|body)", "a web page, perhaps an error page"),
    (rb"\s*<[?!]|\s*<[\w:]+[ >]\s*[<\w]", "XML"),
    (rb"""\s*(?:\[\s*)?\{\s*["']""", "JSON"),
    (rb"version https://git-lfs", "a Git LFS pointer"),
)
_JAPANESE = "日付 時刻 時間 需要 実績 予測 予想 電力 発電 太陽 風力 エリア 合計 供給"
_WORDS = {
    "cp932": _JAPANESE,
    "gb18030": "日期 时间 时刻 负荷 预测 实际 功率 风电 光伏 出力 电量 发电 用电 合计 温度 风速",
    "cp949": "날짜 일시 일자 시간 수요 전력 발전 예측 실적 태양 풍력 부하 합계 지역",
    "cp950": "日期 時間 負載 預測 實際 功率 風力 太陽 發電 用電 電力 合計",
    "euc_jp": _JAPANESE,
}
# The byte pairs of each standard's everyday characters, and of its punctuation.
_EVERYDAY = {
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "cp949": rb"[\xa1\xa3\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"[\xa1\xa4-\xc6].",
}


def to_utf8(name: str, data: bytes, options: Options, notes: list[str]) -> bytes:
    """Decode by the byte-order mark, else as UTF-8, else by ``encoding`` or a noted guess."""
    if data.startswith(b"%PDF"):
        refuse_foreign(name, data)
    if wide := _wide_encoding(data):
        data = _decode(name, data, wide, options).encode()
    head = data[:4096]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50 or head.count(0) > 2048:
        raise InputError(f"{name}: is not a text, Excel or Parquet file. Export it as CSV.")
    if not data.isascii() and not (data := data.replace(codecs.BOM_UTF8, b"")).isascii():
        try:
            data.decode()
            options.shown("encoding", "Unicode")
        except UnicodeDecodeError:
            data = _legacy(name, data, options, notes).encode()
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x00\x1a")


def refuse_foreign(name: str, data: bytes) -> None:
    """Name the type of a file that holds no table."""
    for pattern, kind in _FOREIGN:
        if re.match(pattern, data[:200]):
            raise InputError(f"{name}: is {kind}, not a table. Export it as CSV, Excel or Parquet.")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(name: str, data: bytes, encoding: str, options: Options) -> str:
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        other = ", or correct the option encoding" if encoding == options.encoding else ""
        raise InputError(
            f"{name}: is cut off, or is not {encoding} text ({error}). Fetch it again{other}."
        ) from error


def _legacy(name: str, data: bytes, options: Options, notes: list[str]) -> str:
    if options.encoding:
        return _decode(name, data, options.shown("encoding", options.encoding), options)
    with suppress(UnicodeError, LookupError):  # the latter unless a code page is known
        text = data.decode(options.known.get("encoding", "none"))
        options.assumed("encoding", None)
        return text
    lines = [line for line in data[: 2**18].splitlines() if not line.isascii()][:200]
    sample = b"\n".join(lines)
    as_utf8 = sample.decode(errors="surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", as_utf8))
    mostly_utf8 = len(re.findall("[^\x00-\x7f]", as_utf8)) >= 2 * strays
    # Western text has single accents; other scripts fill whole words with high bytes.
    script = re.findall(rb"(?:[\x80-\xff][\x40-\x7e]?)*[\x80-\xff]{3}[\x40-\xff]*", sample)
    words = b" ".join(script)
    # Small letters, the bulk of an alphabet's text, lie at the top of its code page.
    alphabet = 2 * sum(byte >= 0xE0 for byte in words) > len(words)
    if encoding := _east_asian_page(sample, by_words_only=mostly_utf8 or alphabet):
        text = data.decode(encoding, "replace")
    elif mostly_utf8:
        encoding = "UTF-8 with stray cp1252 bytes"
        text = data.decode(errors="surrogateescape").translate(_STRAY_BYTES)
    else:
        pages = _ALPHABETS if alphabet else _ALPHABETS + _EAST_ASIAN
        guess = from_bytes(words, cp_isolation=pages).best() if words else None
        encoding = guess.encoding if guess else "cp1252"
        text = data.decode(encoding, "replace")
    options.shown("encoding", "Unicode" if encoding.startswith("UTF") else encoding)
    word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text[: 2**18])
    notes.append(
        f"{name}: is not UTF-8; read it as {encoding}. If {repr(word[0]) if word else 'a name'} "
        f"looks wrong, {options.hint('encoding', 'cp1250')}."
    )
    return text


def _east_asian_page(sample: bytes, *, by_words_only: bool) -> str | None:
    """Return the code page in which the sample has the field's words, or everyday characters.

    Nearly any bytes are valid in all of them, and general detectors need whole sentences.
    """
    texts = {}
    for page in _WORDS:
        try:
            texts[page] = sample.decode(page)
        except UnicodeDecodeError:
            continue
    hits = {page: sum(word in texts[page] for word in _WORDS[page].split()) for page in texts}
    if any(hits.values()):
        return max(hits, key=hits.__getitem__)
    for page in () if by_words_only else (each for each in _EVERYDAY if each in texts):
        letters = [each.encode(page) for each in texts[page] if not each.isascii()]
        everyday = sum(bool(re.fullmatch(_EVERYDAY[page], each, re.DOTALL)) for each in letters)
        if everyday >= 0.9 * len(letters) and re.search(r"[^\x00-\x7f]{2}", texts[page]):
            return page
    return None
