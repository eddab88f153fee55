//! Lookup, Store and Release.

use crate::*;

#[tokio::test]
async fn an_empty_value_is_a_hit_and_not_a_miss() {
    let (world, caller) = start(&[]).await;
    for namespace in ["things", "queryDecisions", "getSessionContext", "getDecision"] {
        for (n, empty) in ["[]", "null", "{}", ""].into_iter().enumerate() {
            let request = worded("text", &ask(namespace, format!(r#"{{"n":{n}}}"#)));
            caller.put(&request, empty).await;
            assert_eq!(caller.lookup(&request).await.result, found(empty));
        }
    }
    assert_eq!(world.metric("by_namespace")["things"]["hits"], 4);
}

#[tokio::test]
async fn a_negative_result_keeps_its_reason_for_the_shorter_ttl() {
    let (world, caller) = start(&[]).await;
    let request = ask("things", "");
    let store = negative(&caller.lease(&request).await, "no such tool");
    caller.store(StoreRequest { cost_ms: Some(40.0), ..store }).await.unwrap();
    let hit = caller.lookup(&request).await;
    assert_eq!(hit.result, Some(Found::Negative("no such tool".into())));
    assert_eq!((outcome(&hit), hit.cache.unwrap().saved_ms), (Outcome::Negative, 40.0));
    world.advance(10);
    assert!(!caller.hits(&request).await);
}

#[tokio::test]
async fn the_ttl_counts_from_the_lease_and_cstp_entries_cannot_extend_it() {
    let (world, caller) = start(&[]).await;
    for (namespace, lives) in [("things", 100), ("listDecisions", 30)] {
        let request = ask(namespace, "");
        let lease = caller.lease(&request).await;
        world.advance(5);
        caller.store(StoreRequest { ttl_ms: Some(100e3), ..value(&lease, "1") }).await.unwrap();
        world.advance(lives - 6);
        assert!(caller.hits(&request).await);
        world.advance(1);
        assert!(!caller.hits(&request).await);
    }
}

#[tokio::test]
async fn callers_of_one_key_wait_for_the_lease_holder() {
    let (world, caller) = start(&[("lease_timeout", "1h")]).await;
    let request = ask("things", "");
    let lease = caller.lease(&request).await;
    let waiters: Vec<_> = (0..16).map(|_| caller.spawn(&request)).collect();
    world.reaches("waits", 16).await;
    let hasty = LookupRequest { wait_ms: Some(0.0), ..request };
    assert_eq!(caller.lookup(&hasty).await.result, Some(Found::Busy(true)));

    caller.store(value(&lease, "one")).await.unwrap();
    for waiter in waiters {
        let response = waiter.await.unwrap();
        assert_eq!((outcome(&response), response.result), (Outcome::Collapsed, found("one")));
    }
}

#[tokio::test]
async fn a_released_or_abandoned_lease_passes_on() {
    let (world, caller) = start(&[("ttl", "1h")]).await;
    let request = LookupRequest { lease_ms: Some(600e3), ..ask("things", "") };
    let first = caller.lease(&request).await;
    let waiter = caller.spawn(&request);
    world.reaches("waits", 1).await;
    caller.release(&first).await.unwrap();
    let Some(Found::Lease(second)) = waiter.await.unwrap().result else { panic!("no lease") };

    world.advance(599);
    let waiter = caller.spawn(&request);
    world.reaches("waits", 2).await;
    world.advance(1);
    assert_refused(
        caller.store(value(&second, "late")).await,
        Code::FailedPrecondition,
        "timed out",
    );
    let Some(Found::Lease(third)) = waiter.await.unwrap().result else { panic!("no lease") };
    assert!(caller.store(value(&third, "in time")).await.unwrap().stored);
}

#[tokio::test]
async fn an_overtaken_lease_is_neither_joined_nor_stored() {
    let (_world, caller) = start(&[]).await;
    let request = LookupRequest { tags: vec!["t".into()], ..ask("things", "") };
    let old = caller.lease(&request).await;
    caller.invalidate(Some(Target::Tag("t".into())), "").await.unwrap();
    caller.put(&request, "new").await;
    assert_refused(caller.store(value(&old, "old")).await, Code::FailedPrecondition, "overtook");
    assert_eq!(caller.lookup(&request).await.result, found("new"));
}

#[tokio::test]
async fn a_bad_store_is_refused_with_its_cause_and_changes_nothing() {
    let (_world, caller) = start(&[]).await;
    let request = ask("things", "");
    let lease = caller.lease(&request).await;
    let good = value(&lease, "good");
    for (bad, cause) in [
        (value(&lease, &"x".repeat((3 << 20) + 1)), "value has 3145729 bytes"),
        (value(&lease, &"x".repeat(5 << 20)), "larger than the limit"),
        (negative(&lease, &"x".repeat(5000)), "negative has 5000 bytes"),
        (StoreRequest { result: None, ..good.clone() }, "give a value"),
        (StoreRequest { ttl_ms: Some(f64::NAN), ..good.clone() }, "ttl_ms"),
        (StoreRequest { cost_ms: Some(-1.0), ..good.clone() }, "cost_ms"),
    ] {
        assert_refused(caller.store(bad).await, Code::InvalidArgument, cause);
    }
    caller.store(good).await.unwrap();
    for lease in [lease.as_str(), "unknown", ""] {
        assert_refused(caller.store(value(lease, "bad")).await, Code::FailedPrecondition, "lease");
        assert_refused(caller.release(lease).await, Code::FailedPrecondition, "lease");
    }
    assert_eq!(caller.lookup(&request).await.result, found("good"));
}

#[tokio::test]
async fn a_caller_may_name_its_lease_but_not_take_anothers() {
    let (_world, caller) = start(&[]).await;
    let id = "0123456789abcdef";
    let named = |namespace| LookupRequest { lease_id: id.into(), ..ask(namespace, "") };
    assert_eq!(caller.lease(&named("a")).await, id);
    assert_refused(caller.try_lookup(&named("b")).await, Code::InvalidArgument, "in use");
    caller.store(value(id, "a's")).await.unwrap();
    assert_eq!(caller.lookup(&ask("a", "")).await.result, found("a's"));
}

#[tokio::test]
async fn leases_are_bounded_and_come_back_when_they_time_out() {
    let (world, caller) = start(&[]).await;
    for n in 0..4096 {
        caller.lease(&ask("things", format!(r#"{{"n":{n}}}"#))).await;
    }
    let over = caller.lookup(&ask("things", "")).await;
    assert_eq!((outcome(&over), over.result), (Outcome::Bypass, None));
    world.advance(10);
    caller.put(&ask("things", ""), "1").await;
    world.server.sidecar.engine.validate();
    assert!(!world.server.sidecar.engine.has_flights(), "a flight outlived its lease");
}

#[tokio::test]
async fn a_switched_off_cache_gives_neither_hit_nor_lease() {
    let (_world, caller) = start(&[("enabled", "false")]).await;
    let response = caller.lookup(&ask("things", "")).await;
    assert_eq!((outcome(&response), response.result), (Outcome::Bypass, None));
}

#[tokio::test]
async fn a_release_that_passes_its_lookup_leaves_no_lease() {
    let (_world, caller) = start(&[("lease_timeout", "1h")]).await;
    let (request, id) = (ask("things", ""), "the id of a late lookup");
    assert_refused(caller.release(id).await, Code::FailedPrecondition, "unknown");
    let late = caller.lookup(&LookupRequest { lease_id: id.into(), ..request.clone() }).await;
    assert_eq!(late.result, None);
    caller.put(&request, "1").await;
}

#[tokio::test]
async fn a_result_that_is_not_stored_names_its_cause() {
    let (world, caller) = start(&[("lease_timeout", "1h")]).await;
    let cause = async |lease: &str| {
        let status = caller.store(value(lease, "1")).await.unwrap_err();
        status.metadata().get("cstp-not-stored").unwrap().to_str().unwrap().to_owned()
    };
    let lease = caller.lease(&ask("things", "")).await;
    caller.invalidate(Some(Target::All(true)), "").await.unwrap();
    assert_eq!(cause(&lease).await, "NOT_STORED_INVALIDATED");
    assert_eq!(cause(&lease).await, "NOT_STORED_NO_LEASE");
    let lease = caller.lease(&ask("things", "")).await;
    world.advance(30);
    assert_eq!(cause(&lease).await, "NOT_STORED_EXPIRED");
}

#[tokio::test]
async fn an_entry_may_have_its_own_idle_time() {
    let (world, caller) = start(&[("ttl", "1h"), ("idle", "300")]).await;
    let lasting = LookupRequest { idle_ms: Some(600e3), ..ask("lasting", "") };
    let requests = [ask("things", ""), lasting];
    caller.kept(&requests).await;
    world.advance(599);
    assert_eq!(caller.kept(&requests).await, [1]);
    world.advance(600);
    assert!(caller.kept(&requests).await.is_empty());
}

#[tokio::test]
async fn entries_of_low_priority_take_free_room_and_evict_no_other() {
    let (_world, caller) = start(&[("max", "3")]).await;
    let usual = ["a", "b", "c"].map(|namespace| ask(namespace, ""));
    let low = ["x", "y", "z"].map(|name| LookupRequest { low_priority: true, ..ask(name, "") });
    caller.kept(&usual[..2]).await;
    caller.kept(&low).await;
    assert_eq!(caller.kept(&low).await, [0]);
    assert_eq!(caller.kept(&usual).await, [0, 1]);
    assert_eq!(caller.kept(&usual).await, [0, 1, 2]);
}
