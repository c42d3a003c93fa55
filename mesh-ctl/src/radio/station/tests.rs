use proptest::option::of;
use proptest::prelude::*;

use super::*;
use crate::radio::bitrate::PLAUSIBLE_BITRATES;

/// The readings from reports that come 100 ms apart.
fn readings<const N: usize>(reports: [Station; N]) -> [RadioReading; N] {
    let (mut filter, mut now) = (StationFilter::default(), Time(0));
    reports.map(|station| {
        now = now + Duration::from_millis(100);
        filter.update(now, station, Dbm::new(-82.0))
    })
}

/// The failures found in reports of (packets sent, retries, failed).
fn failures<const N: usize>(counts: [(u32, u32, u32); N]) -> [Option<u32>; N] {
    let report = |(sent, retries, failed)| Station {
        tx_packets: Some(sent),
        tx_retries: Some(retries),
        tx_failed: Some(failed),
        ..Station::default()
    };
    readings(counts.map(report)).map(|reading| reading.failures)
}

fn heard(dbm: i8, rx_packets: u32) -> Station {
    Station { signal_dbm: Some(dbm), rx_packets: Some(rx_packets), ..Station::default() }
}

fn signals<const N: usize>(reports: [Station; N]) -> [Option<f64>; N] {
    readings(reports).map(|reading| reading.signal?.get())
}

#[test]
fn a_report_without_fields_is_an_unknown_reading() {
    assert_eq!(readings([Station::default(); 2]), [RadioReading::default(); 2]);
}

#[test]
fn failures_from_before_the_first_report_do_not_count() {
    assert_eq!(failures([(900, 700, 80), (950, 730, 83)]), [None, Some(3)]);
}

#[test]
fn a_failure_count_that_never_left_zero_is_unknown() {
    let counts = [(0, 0, 0), (50, 0, 0), (99, 0, 2), (150, 0, 2)];
    assert_eq!(failures(counts), [None, None, Some(2), Some(0)]);
}

#[test]
fn counters_wrap_at_32_bits() {
    let max = u32::MAX;
    assert_eq!(failures([(max - 9, max - 9, max - 1), (40, 30, 2)]), [None, Some(4)]);
}

#[test]
fn a_reset_or_a_wild_jump_costs_one_reading() {
    let counts = [(900, 0, 80), (5, 0, 1), (20, 0, 3), (30, 0, 1 << 30), (40, 0, (1 << 30) + 1)];
    assert_eq!(failures(counts), [None, None, Some(2), None, Some(1)]);
}

#[test]
fn retries_inside_the_failure_count_are_taken_out() {
    // In the third report the driver was read between its updates of the two counters.
    let counts = [(0, 10, 10), (100, 50, 50), (200, 90, 89), (300, 120, 124)];
    assert_eq!(failures(counts), [None, Some(0), Some(0), Some(5)]);
}

#[test]
fn retries_counted_apart_do_not_hide_failures() {
    assert_eq!(failures([(0, 0, 1), (100, 40, 1), (200, 110, 11)]), [None, Some(0), Some(10)]);
}

#[test]
fn more_failures_than_frames_is_unknown() {
    let counts = [(0, 0, 1), (10, 0, 1), (10, 0, 11), (15, 0, 90)];
    assert_eq!(failures(counts), [None, Some(0), Some(10), None]);
}

#[test]
fn the_signal_of_one_frame_is_one_reading() {
    let reports = [heard(-60, 7), heard(-90, 8), heard(-90, 8), heard(-61, 9)];
    assert_eq!(signals(reports), [Some(-60.0), Some(-90.0), None, Some(-61.0)]);
}

#[test]
fn a_driver_that_counts_no_frames_still_gives_its_signal() {
    assert_eq!(signals([heard(-60, 0), heard(-61, 0)]), [Some(-60.0), Some(-61.0)]);
}

#[test]
fn one_odd_bitrate_is_hidden_and_a_lasting_one_is_not() {
    let rates = [300, 300, 6, 300, 0, 900_000, 6, 6];
    let reports = rates.map(|n| Station { bitrate: Some(Bitrate::mbit(n)), ..Station::default() });
    let expected = [Some(300), Some(300), Some(300), Some(300), None, None, Some(300), Some(6)];
    assert_eq!(readings(reports).map(|r| r.bitrate), expected.map(|n| n.map(Bitrate::mbit)));
}

#[test]
fn a_monitor_s_counts_replace_the_driver_s() {
    let monitored = |signal_frames, signal_sum, tx_failures| {
        let (tx_frames, zero) = (signal_frames, PeerCounters::default());
        let frames = PeerCounters { signal_frames, signal_sum, tx_frames, tx_failures, ..zero };
        Station { frames: Some(frames), ..heard(-95, signal_frames as u32) }
    };
    let [_, reading] = readings([monitored(10, -500, 1), monitored(14, -742, 4)]);
    assert_eq!((reading.signal, reading.failures), (Some(Dbm::new(-60.5)), Some(3)));
}

#[test]
fn a_monitor_that_sees_nothing_leaves_the_driver_s_figures() {
    let frames = Some(PeerCounters::default());
    let report = |n| Station { frames, tx_failed: Some(n), ..heard(-70, n) };
    let [_, reading] = readings([report(1), report(3)]);
    assert_eq!((reading.signal, reading.failures), (Some(Dbm::new(-70.0)), Some(2)));
}

fn any_station() -> impl Strategy<Value = Station> {
    let count = || of(prop_oneof![0..50u32, any::<u32>()]);
    (of(any::<i8>()), count(), count(), count(), count(), count()).prop_map(
        |(signal_dbm, rate, rx_packets, tx_packets, tx_retries, tx_failed)| Station {
            signal_dbm,
            bitrate: rate.map(Bitrate),
            rx_packets,
            tx_packets,
            tx_retries,
            tx_failed,
            frames: None,
        },
    )
}

proptest! {
    #[test]
    fn any_reports_give_possible_readings(reports in prop::array::uniform16(any_station().boxed())) {
        for reading in readings(reports) {
            prop_assert!(reading.signal.is_none_or(|s| s.get().is_some_and(|dbm| dbm < 0.0)));
            prop_assert!(reading.bitrate.is_none_or(|rate| PLAUSIBLE_BITRATES.contains(&rate)));
            prop_assert!(reading.failures.is_none_or(|failures| failures <= 200_000));
        }
    }
}
