use cstp_cache::internal::pairs::{PairsError, parse};

fn read(text: &str) -> Vec<(String, String, bool)> {
    parse(text).unwrap().into_iter().map(|pair| (pair.a, pair.b, pair.same)).collect()
}

fn bad_line(text: &str) -> usize {
    match parse(text) {
        Err(PairsError::Row { line, .. }) => line,
        other => panic!("{other:?}"),
    }
}

#[test]
fn every_way_of_saving_gives_the_same_pairs() {
    let expected = [("a, b".into(), "say \"c\"".into(), true), ("d".into(), "e".into(), false)];
    for text in [
        "text_a\ttext_b\tlabel\na, b\tsay \"c\"\t1\nd\te\t0\n",
        "a, b\tsay \"c\"\t1E+00\tnote\nd\te\t0\tnote",
        "Text A\tText B\tLabel\r\n\"a, b\"\t\"say \"\"c\"\"\"\tTRUE\r\nd\te\tFALSE\r\n",
        "text_a,text_b,label\r\"a, b\",\"say \"\"c\"\"\",yes\rd,e,no\r",
        "sep=;\nMy pairs;;\n\nlabel;text_a;text_b\n1,0;a, b;\"say \"\"c\"\"\"\n;;\n0,0; d ; e \n",
        "id,question1,question2,is_duplicate\n7,\"a, b\",\"say \"\"c\"\"\",1\n8,d,e,0\n",
        "{\"text_a\": \"a, b\", \"text_b\": \"say \\\"c\\\"\", \"label\": 1}\n\n{\"a\": \"d\", \"b\": \"e\", \"same\": false}\n",
    ] {
        assert_eq!(read(text), expected, "{text:?}");
    }
}

#[test]
fn a_stray_quote_in_tsv_does_not_swallow_the_next_rows() {
    let pairs = read("\"open\tb\t1\n\"c\" d\te\t0\n");
    assert_eq!(pairs, [("\"open".into(), "b".into(), true), ("\"c\" d".into(), "e".into(), false)]);
}

#[test]
fn a_bad_row_is_named_by_its_line() {
    assert_eq!(bad_line("text_a,text_b,label\r\nx,y,1\r\n\r\n\r\nx,y,maybe\r\n"), 5);
    assert_eq!(bad_line("text_a,text_b,label\n\"two\nlines\",y,1\nx,,1\n"), 4);
    assert_eq!(bad_line("text_a,text_b,label\nretry,3,1,0\n"), 2);
    assert_eq!(bad_line("x\ty\t1\nx\ty\t0.7\n"), 2);
    assert_eq!(bad_line("{\"a\": \"x\", \"b\": \"y\", \"label\": 1}\n{\"a\": \n"), 2);
    assert_eq!(bad_line("{\"a\": \"x\", \"b\": \"y\", \"label\": null}\n"), 1);
}

#[test]
fn a_json_array_is_named_as_such() {
    assert!(parse("[\n{}]").unwrap_err().to_string().contains("JSON array"));
}

#[test]
fn a_file_with_no_pairs_says_so() {
    for text in ["", "\n\n", "text_a,text_b,label\n"] {
        assert_eq!(parse(text), Err(PairsError::Empty));
    }
}
