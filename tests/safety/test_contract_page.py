from docs.stop_tables import PAGE, with_tables


def test_the_pages_tables_are_those_of_the_rules():
    text = PAGE.read_text("utf-8")
    assert text.count("<!-- end -->") == 4
    assert text == with_tables(text), "run 'make docs'"
