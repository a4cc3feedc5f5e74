import openpyxl

from tests.file_makers import CASES


def cells(path):
    return list(openpyxl.load_workbook(path).active.values)


def test_error_values_stay_and_are_named(read, rewrite):
    reading = read(CASES / "errors.xlsx")
    assert len(reading.texts) == 4
    assert reading.warned("6 error cells", "C2, B3")
    assert cells(rewrite(CASES / "errors.xlsx", "out.xlsx")) == cells(CASES / "errors.xlsx")


def test_errors_are_neither_duplicates_nor_scores(cli):
    rows = [("text", "score"), ("#NAME?", 1), ("#NAME?", 2), ("oak", "#N/A"), ("oak", 3)]
    workbook = openpyxl.Workbook()
    sheet = workbook.create_sheet("Second")
    for number, row in enumerate(rows, 3):
        sheet[f"AA{number}"], sheet[f"AB{number}"] = row
    workbook.save("a.xlsx")
    cli("dedupe", "a.xlsx", "-o", "out.xlsx", "--keep", "max:score")
    assert cells("out.xlsx") == [*rows[:3], rows[4]]
