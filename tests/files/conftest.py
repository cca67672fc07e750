import pytest

from fishermarket._cli import main


@pytest.fixture
def save(tmp_path, monkeypatch):
    """Write text or bytes to a file in an empty working folder, and return its name."""
    monkeypatch.chdir(tmp_path)

    def save(content, name="market.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return save


@pytest.fixture
def save_book(save):
    """Write a workbook from lists of rows, given by the sheets' names."""
    openpyxl = pytest.importorskip("openpyxl")

    def save_book(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save("market.xlsx")
        return "market.xlsx"

    return save_book


@pytest.fixture
def command(capsys):
    """Run `fishermarket solve`, and return its exit code, output and error output."""

    def command(*arguments):
        code = main(["solve", *map(str, arguments)])
        return code, *capsys.readouterr()

    return command
