//! What makes a question another one, and what each invalidation reaches.

use cstp_cache::internal::proto::EntryKey;

use crate::*;

fn strings(names: &[&str]) -> Vec<String> {
    names.iter().map(|name| (*name).to_owned()).collect()
}

#[tokio::test]
async fn questions_that_differ_never_share_an_entry() {
    let (_world, caller) = start(&[]).await;
    let base = ask("things", "");
    let values = [
        r#"["ab","c"]"#,
        r#"["a","bc"]"#,
        "7",
        "7.0",
        r#""7""#,
        "0.7000001",
        "0.7000002",
        "18446744073709551617",
        "18446744073709551618",
        r#""Acme""#,
        r#""acme""#,
        "null",
    ];
    let mut all: Vec<_> = values.iter().map(|v| ask("things", format!(r#"{{"p":{v}}}"#))).collect();
    all.extend([base.clone(), ask("Things", ""), worded("", &base), worded(" ", &base)]);
    for names in [&["ab", "c"][..], &["a", "bc"], &["abc"]] {
        all.push(LookupRequest { versions: strings(names), ..base.clone() });
        all.push(LookupRequest { tags: strings(names), ..base.clone() });
    }
    all.extend(["a", "A", "a/b", "ab"].map(|tenant| of_tenant(tenant, &base)));
    for (n, request) in all.iter().enumerate() {
        caller.put(request, &n.to_string()).await;
    }
    for (n, request) in all.iter().enumerate() {
        assert_eq!(caller.lookup(request).await.result, found(&n.to_string()));
    }
}

#[tokio::test]
async fn order_and_the_form_of_free_text_do_not_matter() {
    let (_world, caller) = start(&[]).await;
    let one = LookupRequest { tags: strings(&["x", "y"]), ..ask("things", r#"{"a":1,"b":2}"#) };
    let other = LookupRequest { tags: strings(&["y", "x"]), ..ask("things", r#"{"b":2, "a":1}"#) };
    caller.put(&worded("Deploy  it", &one), "1").await;
    assert!(caller.hits(&worded(" deploy it", &other)).await);
}

#[tokio::test]
async fn an_invalidation_reaches_its_target_in_a_tenant_and_its_descendants() {
    let (_world, caller) = start(&[]).await;
    let tagged = LookupRequest { tags: strings(&["gateway"]), ..ask("tools", r#"{"n":1}"#) };
    let kinds = [
        worded("Find", &tagged),
        worded("other", &ask("tools", r#"{"n":1}"#)),
        ask("settings", ""),
    ];
    let tenants = ["", "acme", "acme/eu", "acme/eu/team", "acme/europe"];
    let all: Vec<_> = tenants.iter().flat_map(|t| kinds.iter().map(|k| of_tenant(t, k))).collect();
    caller.kept(&all).await;

    let text = Some("find".into());
    let key = EntryKey { namespace: "tools".into(), params_json: r#"{ "n": 1 }"#.into(), text };
    for (target, tenant, dropped) in [
        (Some(Target::Key(key)), "acme/eu", &[6, 9][..]),
        (Some(Target::Tag("gateway".into())), "", &[0, 3, 6, 9, 12]),
        (Some(Target::Tag("gateway".into())), "acme/eu/team", &[9]),
        (Some(Target::Namespace("tools".into())), "acme/eu", &[6, 7, 9, 10]),
        (Some(Target::Namespace("settings".into())), "", &[2, 5, 8, 11, 14]),
        (None, "acme/eu", &[6, 7, 8, 9, 10, 11]),
        (None, "eu", &[]),
    ] {
        assert_eq!(caller.invalidate(target, tenant).await.unwrap(), dropped.len() as u64);
        let rest: Vec<_> = (0..all.len()).filter(|at| !dropped.contains(at)).collect();
        assert_eq!(caller.kept(&all).await, rest);
    }
    assert_eq!(caller.invalidate(Some(Target::All(true)), "").await.unwrap(), 15);
}

#[tokio::test]
async fn a_tenant_deeper_than_the_limit_is_not_cached() {
    for (changes, deepest) in [(&[][..], "a/b/c/d/e"), (&[("max_tenant_depth", "1")], "a")] {
        let (_world, caller) = start(changes).await;
        caller.put(&of_tenant(deepest, &ask("things", "")), "1").await;
        let deeper = caller.lookup(&of_tenant(&format!("{deepest}/f"), &ask("things", ""))).await;
        assert_eq!((outcome(&deeper), deeper.result), (Outcome::Bypass, None));
    }
}

#[tokio::test]
async fn a_bad_question_is_refused_with_its_cause_and_changes_nothing() {
    let (world, caller) = start(&[]).await;
    let base = ask("things", "");
    let mut bad = vec![
        (ask("", ""), "namespace must not be empty"),
        (ask("things", "{"), "not JSON"),
        (ask("things", "[]"), "must be an object"),
        (ask("things", r#"{"a":{"b":1,"b":2}}"#), "duplicate key"),
        (ask("things", "[".repeat(200)), "nested deeper"),
        (worded(&"x".repeat(300_000), &base), "text has 300000 bytes"),
        (LookupRequest { tags: vec!["t".into(); 33], ..base.clone() }, "tags has 33 members"),
        (LookupRequest { tags: strings(&[""]), ..base.clone() }, "a tag must not be empty"),
        (LookupRequest { lease_ms: Some(0.0), ..base.clone() }, "lease_ms"),
        (LookupRequest { wait_ms: Some(f64::INFINITY), ..base.clone() }, "wait_ms"),
        (LookupRequest { lease_id: "short".into(), ..base.clone() }, "lease_id"),
    ];
    bad.extend(["/a", "a/", "a//b", "a/../b"].map(|t| (of_tenant(t, &base), "must be a path")));
    for (request, cause) in bad {
        assert_refused(caller.try_lookup(&request).await, Code::InvalidArgument, cause);
    }
    assert_refused(caller.invalidate(None, "").await, Code::InvalidArgument, "name what");
    let all = Some(Target::All(true));
    assert_refused(caller.invalidate(all, "acme").await, Code::InvalidArgument, "combined");
    assert_eq!(world.metric("misses"), 0);
    world.server.sidecar.engine.validate();
    assert!(!world.server.sidecar.engine.has_flights());
}

#[tokio::test]
async fn a_links_path_keeps_its_case_in_the_key_but_not_in_an_invalidation() {
    let (_world, caller) = start(&[]).await;
    let link = |text| worded(text, &ask("things", ""));
    let both = [link("watch https://youtu.be/AbC"), link("watch https://youtu.be/abc")];
    assert!(caller.kept(&both).await.is_empty());
    assert!(caller.hits(&link("Watch  HTTPS://YouTu.be/AbC")).await);

    // A replica of an earlier release names either link by its lower case.
    let (namespace, text) = ("things".into(), both[1].text.clone());
    let key = cstp_cache::internal::proto::EntryKey { namespace, text, ..Default::default() };
    caller.invalidate(Some(Target::Key(key)), "").await.unwrap();
    assert!(!caller.hits(&both[0]).await);
}
