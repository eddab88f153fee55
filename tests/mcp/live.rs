//! Answers that change with no write.

use serde_json::json;

use crate::{
    mock::{Rig, content, marked},
    session::{CHANGING, LIVE, MAYBE_WRITE, WRITE},
    support::{EXACT, MISS},
};

#[tokio::test]
async fn each_poll_of_a_process_is_sent_and_drops_nothing() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    rig.mock.lists([marked("read_process_output", true)]);
    ann.status("get_a").await;
    for _ in 0..3 {
        assert_eq!(ann.call("read_process_output", json!({"pid": 7})).await.cache(), LIVE);
    }
    assert_eq!(rig.mock.count("read_process_output"), 3);
    assert_eq!(ann.status("get_a").await, EXACT);
}

#[tokio::test]
async fn each_call_to_a_browser_is_sent_whatever_its_marks() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    let reads = ["browser_snapshot", "select_page", "list_pages"].map(|name| marked(name, true));
    rig.mock.lists(reads.into_iter().chain(["click", "hover"].map(|name| marked(name, false))));
    for tool in ["browser_snapshot", "list_pages"] {
        assert_eq!(ann.twice(tool, "{}").await, [LIVE; 2]);
    }
    for page in [1, 2, 1] {
        assert_eq!(ann.call("select_page", json!({"pageId": page})).await.cache(), WRITE);
    }
    assert_eq!(rig.mock.count("select_page"), 3);
}

#[tokio::test]
async fn arguments_can_make_a_read_live_or_a_write() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    let select = json!({"query": "select a from t"});
    assert_eq!(ann.twice("read_query", &select).await, [MISS, EXACT]);
    assert_eq!(ann.twice("read_query", json!({"query": "select random()"})).await, [LIVE; 2]);
    assert_eq!(ann.twice("get_sales", json!({"from": "now-1h"})).await, [LIVE; 2]);
    assert_eq!(ann.twice("search", json!({"query": "delete from a list"})).await, [MISS, EXACT]);
    assert_eq!(ann.twice("read_query", json!({"query": "delete from t"})).await, [MAYBE_WRITE; 2]);
    assert_eq!(ann.twice("read_query", &select).await, [MISS, EXACT]);
}

#[tokio::test]
async fn a_tool_that_changes_with_no_write_is_forwarded_until_it_has_been_still_for_a_while() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    ann.status("get_a").await;
    rig.advance(30);
    assert_eq!(ann.twice("get_a", "{}").await, [MISS, CHANGING]);
    assert_eq!(ann.twice("get_b", "{}").await, [MISS, EXACT]);
    for _ in 0..2 {
        rig.advance(299);
        assert_eq!(ann.status("get_a").await, CHANGING);
    }
    assert_eq!(ann.call("get_a", json!({"other": 1})).await.cache(), CHANGING);
    rig.advance(300);
    assert_eq!(ann.twice("get_a", json!({"other": 2})).await, [MISS, EXACT]);
}

#[tokio::test]
async fn a_change_after_a_write_or_a_long_time_or_in_the_metadata_teaches_nothing() {
    let rig = Rig::start().await;
    let ann = rig.session().await;
    ann.status("get_a").await;
    ann.status("create_a").await;
    assert_eq!(ann.twice("get_a", "{}").await, [MISS, EXACT]);
    rig.advance(330);
    assert_eq!(ann.twice("get_a", "{}").await, [MISS, EXACT]);
    for took in [1, 2] {
        let mut result = content("same");
        result["_meta"] = json!({"took": took});
        rig.mock.answer("get_b", result);
        assert_eq!(ann.twice("get_b", "{}").await, [MISS, EXACT]);
        rig.advance(30);
    }
}
