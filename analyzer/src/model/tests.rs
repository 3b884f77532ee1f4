use super::*;

fn response(device: &Profile, change: impl FnOnce(&mut Workload)) -> Response {
    let mut workload = Workload::default();
    change(&mut workload);
    predict(device, &workload).unwrap()
}

fn builtin(name: &str) -> Profile {
    Profile::builtin(name).unwrap()
}

#[test]
fn fitted_on_table_3_it_predicts_table_4_as_well_as_the_paper() {
    let fit = paper::Fit::new();
    // The paper measured an overhead of 1.2 to 1.8 ms.
    assert!((1.2e-3..1.8e-3).contains(&fit.overhead_s), "{fit:#?}");
    assert!(paper::worst(&fit.table_3) < 0.09, "{fit:#?}");
    assert!(paper::worst(&fit.table_4) < 0.09, "{fit:#?}");
}

#[test]
fn without_readahead_each_call_costs_latency_and_transfer() {
    let device = Profile {
        readahead_bytes: 0,
        call_s: 0.0,
        copy_bytes_per_s: None,
        ..Profile::new("disk", 0.010, 65_536_000.0, 1.0)
    };
    let alone = response(&device, |w| w.compute_s = 1.0);
    assert!((alone.overhead_s - 0.010).abs() < 1e-9 && (alone.transfer_s - 0.001).abs() < 1e-9);
    assert!((response(&device, |w| w.streams = 3).response_s - 0.033).abs() < 1e-9);
}

#[test]
fn the_parts_add_up_on_every_device() {
    for name in engine::profile::NAMES {
        for (streams, layout) in [(1, Layout::Extents), (9, Layout::Extents), (2, Layout::Ffs)] {
            let r = response(&builtin(name), |w| {
                (w.streams, w.layout) = (streams, layout)
            });
            let parts = r.overhead_s + r.positioning_s + r.transfer_s + r.file_system_s;
            assert!((parts / r.response_s - 1.0).abs() < 1e-9, "{name}");
            assert!(r.bytes_per_s < builtin(name).bytes_per_s * 1.05, "{name}");
        }
    }
}

#[test]
fn streams_beyond_the_segments_position_again_and_an_elevator_helps_them() {
    let positioning = |cache_segments, scheduler| {
        let device = Profile {
            cache_segments,
            ..builtin("spindle")
        };
        response(&device, |w| (w.streams, w.scheduler) = (8, scheduler)).positioning_s
    };
    assert!(positioning(8, Discipline::Clook) < positioning(7, Discipline::Clook) / 4.0);
    assert!(positioning(7, Discipline::Clook) < positioning(7, Discipline::Fcfs) * 0.9);
}

#[test]
fn readahead_lets_computation_hide_the_device() {
    let busy = response(&builtin("hdd"), |w| w.compute_s = 0.010);
    assert!(busy.response_s < response(&builtin("hdd"), |_| {}).response_s / 50.0);
}

#[test]
fn a_slower_device_is_recommended_more_readahead() {
    let recommended = |latency_s| recommend_readahead(&Profile::new("a", latency_s, 1e8, 1.0));
    assert!(recommended(1e-5).unwrap() <= 32 << 10);
    assert_eq!(recommended(1e-2).unwrap(), 512 << 10);
}

#[test]
fn an_empty_workload_is_refused() {
    let workload = Workload {
        streams: 0,
        ..Workload::default()
    };
    assert!(predict(&builtin("ssd"), &workload).is_err());
}
