"""Office files and books, most written by LibreOffice, are found with their source or refused with a way out."""

from base64 import b64encode
from io import BytesIO
from zipfile import ZipFile

import pytest
from pptx import Presentation
from pptx.chart.data import CategoryChartData
from pptx.enum.chart import XL_CHART_TYPE

from gateway.admin.knowledge import command_service, create_base, search_bases
from gateway.admin.knowledge_documents import add_files, add_uploads
from gateway.installation import Installation
from gateway.knowledge.formats import read
from gateway.knowledge.values import Unreadable
from gateway.settings.home import Home
from tests.support.office import written_by_libreoffice, zipped

PLACE = ("section", "line", "page", "slide", "sheet", "row", "chapter")
WORD, SHEETS = ("handbook.docx", "handbook.rtf"), ("stock.xlsx", "stock.xls", "stock.ods")


class Library:
    """A base that holds all that LibreOffice wrote."""

    def __init__(self, folder, here, knowledge):
        self.files, self.here, self.knowledge = written_by_libreoffice(folder), here, knowledge
        (self.files / "~$ndbook.docx").write_bytes(b"\0Word's mark on an open file")
        create_base(here, knowledge, "office", "none")
        self.report = add_files(here, knowledge, "office", [self.files])

    def hit(self, name, query):
        results = search_bases(self.here, self.knowledge, query, count=50)["results"]
        return next((one for one in results if one["metadata"]["source"].endswith(name)), None)

    def upload(self, name, data):
        return add_uploads(self.here, self.knowledge, "office", [{"title": name, "data": b64encode(data).decode()}])

    def changed(self, name, member, old, new):
        with ZipFile(self.files / name) as archive:
            members = {one: archive.read(one) for one in archive.namelist()}
        assert old in members[member]
        return zipped(members | {member: members[member].replace(old, new)})


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("office")
    with command_service(here := Installation(Home(folder / "home"))) as knowledge:
        yield Library(folder, here, knowledge)


@pytest.mark.outside
@pytest.mark.parametrize(
    ("name", "query", "text", "place"),
    [
        *((name, "ferry", "The café opens at nine 🙂.", {"section": "Travel"}) for name in WORD),
        *((name, "bicycles", "Bicycles ride free.", {"section": "Travel"}) for name in WORD),
        *((name, "Lisbon", "Portugal | Lisbon | 140", {"section": "Travel > Allowances"}) for name in WORD),
        *((name, "发票", "发票必须在三十天内提交。", {"section": "报销"}) for name in WORD),
        ("handbook.docx", "Porto", "| Portugal | Porto | 120 |", {"section": "Travel > Allowances"}),
        ("handbook.docx", "auditors", "Ask the auditors.", {"section": "报销"}),
        ("handbook.epub", "bicycles", "Bicycles ride free.", {"section": "Travel", "chapter": "Travel"}),
        ("handbook.epub", "发票", "发票必须在三十天内提交。", {"section": "报销", "chapter": "报销"}),
        ("handbook.pdf", "ferry", "Book the ferry early.", {"section": "Travel", "page": 1}),
        ("handbook.pdf", "Lisbon", "Lisbon 140", {"section": "Travel > Allowances", "page": 1}),
        ("handbook.pdf", "发票", "发票必须在三十天内提交。", {"section": "报销", "page": 1}),
        ("plan.pptx", "亚洲", "明年进入亚洲市场", {"section": "Roadmap", "slide": 1}),
        ("plan.pptx", "telescope", "| Telescope | 900 |", {"section": "Budget", "slide": 3}),
        ("plan.pptx", "walrus", "Mention the walrus.", {"section": "Budget", "slide": 3}),
        *(
            (
                name,
                "8638",
                "Sprocket | Due: 2024-03-09 | Total: 8638",
                {"section": "Orders", "sheet": "Orders", "row": 1},
            )
            for name in SHEETS
        ),
        *((name, "仓库", "上海仓库", {"section": "库存", "sheet": "库存", "row": 5}) for name in SHEETS),
    ],
)
def test_a_file_that_libreoffice_wrote_is_found_with_the_right_source(library, name, query, text, place):
    hit = library.hit(name, query)
    assert text in hit["pageContent"]
    assert {field: hit["metadata"][field] for field in PLACE if hit["metadata"][field]} == place


@pytest.mark.outside
def test_locked_files_and_formats_that_are_not_read_are_skipped_with_a_way_out(library):
    locked = "is locked with a password. Save a copy without one, and add that."
    other = "is in a format that can't be read. Save it as {} or PDF, and add that."
    assert {one["source"].rpartition("/")[2]: one["reason"] for one in library.report["skipped"]} == {
        **dict.fromkeys(("locked.docx", "locked.xlsx", "locked.xls", "locked.ods"), locked),
        **dict.fromkeys(("handbook.doc", "handbook.odt"), other.format(".docx")),
        **dict.fromkeys(("plan.ppt", "plan.odp"), other.format(".pptx")),
    }


@pytest.mark.outside
@pytest.mark.parametrize(("name", "word"), [("plan.pptx", "layoffs"), *((name, "salaries") for name in SHEETS)])
def test_what_its_author_hid_is_left_out_with_a_warning(library, name, word):
    (note,) = [one["note"] for one in library.report["documents"] if one["source"].endswith(name)]
    assert (library.hit(name, word), note.endswith("(1), which were left out.")) == (None, True)


@pytest.mark.outside
@pytest.mark.parametrize("name", [*WORD, *SHEETS, "handbook.epub", "plan.pptx"])
def test_a_file_that_is_cut_short_is_called_damaged(library, name):
    data = (library.files / name).read_bytes()
    (skipped,) = library.upload(f"cut-{name}", data[: len(data) // 2].rstrip(b"} \r\n"))["skipped"]
    assert skipped["reason"].startswith("is damaged")


@pytest.mark.outside
def test_a_sheet_that_stands_for_billions_of_cells_is_skipped_and_the_next_file_is_read(library):
    far = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    data = library.changed("stock.xlsx", "xl/worksheets/sheet1.xml", b"</sheetData>", far)
    assert [one["source"] for one in library.upload("far.xlsx", data)["skipped"]] == ["far.xlsx"]
    assert library.upload("next.txt", b"Otters")["total"] == 1


@pytest.mark.outside
def test_a_file_becomes_one_text_with_its_slides_marked_whatever_its_name(library):
    text, warning = library.knowledge.read_text("download", (library.files / "plan.pptx").read_bytes())
    assert text.startswith("[Slide 1]\n\nRoadmap\n\nLaunch the lighthouse.") and "[Slide 3]\n\nBudget" in text
    assert warning == "has hidden slides (1), which were left out."


def book(more=()):
    """An EPUB 2, whose second chapter has two files."""
    items = "".join(f'<item id="{n}" href="text/part%20{n}.html" media-type="application/xhtml+xml"/>' for n in "abc")
    point = '<navPoint><navLabel><text>{}</text></navLabel><content src="text/part%20{}.html#top"/></navPoint>'
    return zipped(
        {
            "META-INF/container.xml": '<container><rootfile full-path="OPS/book.opf"/></container>',
            "OPS/book.opf": f'<package>{items}<item id="t" href="toc.ncx" media-type="application/x-dtbncx+xml"/>'
            '<itemref idref="b"/><itemref idref="a"/><itemref idref="c"/></package>',
            "OPS/toc.ncx": f"<ncx>{point.format('Dawn', 'b')}{point.format('Dusk', 'a')}</ncx>",
            "OPS/text/part b.html": "<title>Book</title><p>Larks</p>",
            "OPS/text/part a.html": "<p>Owls</p>",
            "OPS/text/part c.html": "<h2>Later</h2><p>Bats</p>",
            **dict(more),
        }
    )


def encrypted(path):
    return {"META-INF/encryption.xml": f'<e xmlns:x="urn:x"><x:CipherReference URI="{path}"/></e>'}


def test_a_book_is_read_in_its_own_order_under_the_titles_of_its_contents():
    chunks = read("b.epub", book(encrypted("OPS/font.otf")), 1024).chunks
    assert [(one.section, one.text) for one in chunks] == [
        ("Dawn", "Larks"),
        ("Dusk", "Owls"),
        ("Dusk > Later", "## Later\n\nBats"),
    ]


@pytest.mark.parametrize(
    ("name", "make", "reason"),
    [
        ("b.epub", lambda: book(encrypted("OPS/text/part%20a.html")), "is locked with DRM"),
        ("a.docx", lambda: zipped({"word/document.xml": bytes(257 << 20)}), "unpacks to more than 256 MiB"),
        ("a.docx", lambda: zipped(dict.fromkeys(map(str, range(20_001)), "")), "or 20,000 files"),
        ("a.zip", lambda: zipped({"a.txt": "text"}), "is an archive. Unpack it"),
        ("a.docx", lambda: b"Only text", "is not what its name says"),
        ("a.docx", lambda: b"", "holds no text"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_with_its_cause(name, make, reason):
    with pytest.raises(Unreadable, match=reason):
        read(name, make(), 1024)


@pytest.mark.parametrize(
    ("name", "data", "text"),
    [
        ("a.doc", rb"{\rtf1\ansi\ansicpg936 \'b7\'a2\'c6\'b1\par}", "发票"),
        ("a.rtf", "{\\rtf1\\ansi\\ansicpg1251 Выдра \\{1\\}}".encode("cp1251"), "Выдра {1}"),
        ("a.xls", b"<html><p>An export</p></html>", "An export"),
    ],
)
def test_a_file_is_read_by_what_it_holds_in_its_own_code_page(name, data, text):
    assert [chunk.text for chunk in read(name, data, 1024).chunks] == [text]


def test_a_chart_gives_its_values_and_a_slide_with_no_text_gives_a_warning():
    deck, values = Presentation(), CategoryChartData()
    values.categories = ["North", "South"]
    values.add_series("Sales", (1.5, 2.5))
    slides = [deck.slides.add_slide(deck.slide_layouts[6]) for _ in range(2)]
    slides[1].shapes.add_chart(XL_CHART_TYPE.COLUMN_CLUSTERED, 0, 0, 100, 100, values)
    deck.save(file := BytesIO())

    parsed = read("a.pptx", file.getvalue(), 1024)
    assert [(one.page, one.text) for one in parsed.chunks] == [
        (2, "|  | North | South |\n| --- | --- | --- |\n| Sales | 1.5 | 2.5 |")
    ]
    assert parsed.note.startswith("has no text on 1 of its 2 slides")
