use std::fs;
use std::path::Path;
use std::process::Command;

use crate::common::{fails, forefetch, json, loaded_pages, scratch, write_cold_file};

fn calibrate(path: &Path, profile: &Path) -> Command {
    let mut command = forefetch();
    command
        .args(["calibrate", "--duration=200ms", "-o"])
        .args([profile, path]);
    command
}

#[test]
fn calibration_leaves_no_trace_but_a_profile_that_the_model_takes() {
    let (data, elsewhere) = (scratch(), scratch());
    let (file, profile) = (
        data.path().join("large"),
        elsewhere.path().join("disk.json"),
    );
    write_cold_file(&file, 8 << 20);
    let times = || {
        fs::metadata(&file)
            .map(|it| (it.modified().ok(), it.accessed().ok()))
            .unwrap()
    };
    let before = times();

    let report = json(&mut calibrate(data.path(), &profile));

    assert_eq!(times(), before);
    assert!(!loaded_pages(&file).contains(&true));
    assert_eq!(fs::read_dir(data.path()).unwrap().count(), 1);
    assert!(report["recommended_readahead_bytes"].as_u64().unwrap() >= 16 << 10);
    let saved = store::profile::load(&profile).unwrap();
    assert!(
        file.canonicalize()
            .unwrap()
            .starts_with(saved.mount_point.unwrap())
    );
    let answer = json(forefetch().args(["model", "--device"]).arg(&profile));
    assert_eq!(answer["device"]["name"], report["name"]);
}

#[test]
fn what_cannot_be_measured_or_saved_is_refused() {
    let folder = scratch();
    let profile = folder.path().join("disk.json");
    let absent = folder.path().join("absent");
    assert!(fails(&mut calibrate(&absent, &profile)).contains("No such file"));
    assert!(fails(&mut calibrate(Path::new("/proc"), &profile)).contains("not on a disk"));
    let error = fails(&mut calibrate(folder.path(), &absent.join("disk.json")));
    assert!(error.contains("cannot write the profile"), "{error}");
    assert!(!profile.exists());
}
