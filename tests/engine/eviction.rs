//! Who gives way when a listener is full.

use std::net::IpAddr;
use std::time::Instant;

use modgate::engine::ClientId;
use modgate::engine::eviction::{Activity, choose_to_close};

use crate::rig::ms;

/// Of connections given as (host, whether a request is open), the longest unused first: the place of the one chosen.
/// It is `after` milliseconds since they came.
fn choice_after(after: u64, connections: &[(u8, bool)], newcomer: u8) -> Option<u64> {
    let start = Instant::now();
    let activity = |(&(from, has_open_requests), id): (&(u8, bool), u64)| {
        let mut activity = Activity::new(start, ClientId(id), host(from));
        activity.note_use(start + ms(id), has_open_requests);
        activity
    };
    let activities: Vec<_> = connections.iter().zip(0..).map(activity).collect();
    choose_to_close(start + ms(after), &activities, host(newcomer)).map(|chosen| chosen.id.0)
}

fn choice(connections: &[(u8, bool)], newcomer: u8) -> Option<u64> {
    choice_after(60_000, connections, newcomer)
}

fn host(last: u8) -> IpAddr {
    IpAddr::from([10, 0, 0, last])
}

#[test]
fn the_host_with_most_connections_loses_its_longest_unused_one() {
    for newcomer in 1..=3 {
        assert_eq!(choice(&[(1, false), (2, false), (2, false), (2, false)], newcomer), Some(1));
    }
}

#[test]
fn a_connection_with_an_open_request_is_passed_over() {
    assert_eq!(choice(&[(1, true), (1, false), (1, false)], 1), Some(1));
    assert_eq!(choice(&[(1, true), (2, false)], 3), Some(1));
    assert_eq!(choice(&[(1, true), (2, true)], 3), None);
}

#[test]
fn a_host_that_keeps_all_its_connections_busy_pushes_out_no_smaller_one() {
    assert_eq!(choice(&[(1, false), (2, true), (2, true)], 2), None);
}

#[test]
fn a_host_that_keeps_every_place_busy_locks_no_other_out() {
    assert_eq!(choice(&[(1, true), (1, true), (1, true)], 2), Some(0));
}

#[test]
fn a_host_whose_connections_all_happen_to_be_busy_keeps_them() {
    assert_eq!(choice_after(1900, &[(1, true), (1, true), (1, true)], 2), None);
    assert_eq!(choice_after(1900, &[(1, true), (1, true), (2, false)], 3), Some(2));
}

#[test]
fn only_a_real_rest_tells_a_poller_from_a_hog() {
    for (rest, is_chosen) in [(1, true), (100, false)] {
        let mut now = Instant::now();
        let mut activities = [0, 1].map(|id| Activity::new(now, ClientId(id), host(1)));
        for _ in 0..20 {
            now += ms(500);
            activities.iter_mut().for_each(|activity| activity.note_use(now, false));
            now += ms(rest);
            activities.iter_mut().for_each(|activity| activity.note_use(now, true));
        }
        assert_eq!(choose_to_close(now, &activities, host(2)).is_some(), is_chosen);
    }
}
