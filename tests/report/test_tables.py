from xml.etree import ElementTree

from ocp_ext.report.tables import as_html


def test_names_stay_text_in_a_notebook():
    name = "<b>cost</b> & $a$"
    table = ElementTree.fromstring(as_html([{name: name, "value": 1.23456}], caption=name))
    texts = ["".join(cell.itertext()) for cell in table.iter() if cell.tag in ("th", "td")]
    assert texts == [name, "value", name, "1.235"]
    assert "".join(table.find("caption").itertext()) == name
    assert not any("$a$" in text for text in table.itertext())


def test_a_long_table_shows_its_ends():
    cells = [
        c.text for c in ElementTree.fromstring(as_html([{"n": n} for n in range(500)])).iter("td")
    ]
    assert (len(cells), cells[0], cells[30], cells[-1]) == (61, "0", "...", "499")
