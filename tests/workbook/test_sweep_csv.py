"""A sweep's results.csv is safe to open in a spreadsheet."""

import commands


def test_text_is_never_a_formula_and_numbers_stay_numbers(tmp_path):
    cell = """
        import pandas as pd
        from ivkit.workbook import Section
        section = Section("guide")
        section.results(pd.DataFrame({"@v": [-1.5], "note": ["+A1"]}))
        section.close()
    """
    commands.write(tmp_path, "a", cell, parameters='label = "a"')
    done = commands.run(tmp_path, "sweep", "a", "--grid", "label==1+1", "--out", "out")
    assert done.returncode == 0, done.stderr
    lines = (tmp_path / "out" / "results.csv").read_text("utf-8").splitlines()
    assert lines == ["label,'@v,note", "'=1+1,-1.5,'+A1"]
