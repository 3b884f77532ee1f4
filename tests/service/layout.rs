//! The blocks of the layer below: a machine image's, and those of a SquashFS file.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::process::Command;

use engine::layout::{Layer, Placement};
use engine::{Name, PAGE_BYTES};

use crate::common::{
    Mount, fails, forefetch_in, install, loaded_pages, needs_root, needs_tool, succeeds,
    wait_until, wait_until_loaded,
};
use crate::setup::Setup;

const PREPARE: &str = "layout --state-dir state --config config.toml";
const FILE: &str = "disk/folder/file";

/// Bytes that cannot be compressed, and so stand in an image as they are.
fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut content = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut content);
    content
}

/// The program also reads `FILE`.
fn reading_the_disk() -> Setup {
    let setup = Setup::new();
    let script = format!(
        "#!/bin/sh\nread line\ncksum \"$0.data\" {:?}\n",
        setup.path(FILE)
    );
    fs::write(setup.path("source"), script).unwrap();
    install(setup.path("source"), &setup.path("program"));
    setup
}

fn ext4(setup: &Setup) -> Mount {
    let mount = Mount::image("ext4", 32, &setup.path("disk"));
    fs::create_dir(setup.path("disk/folder")).unwrap();
    fs::write(setup.path(FILE), noise(1, 2 << 20)).unwrap();
    mount
}

/// The recipe for a cloud image in the manual.
fn build_image(setup: &Setup) {
    fs::create_dir_all(setup.path("packs")).unwrap();
    setup.configure(&format!(
        "packs = [{:?}]\nwarm_up = false\n",
        setup.path("packs")
    ));
    for words in [
        "record -o trace -- ./program",
        "pack trace --root / -o packs/app.pack",
        PREPARE,
    ] {
        succeeds(&mut forefetch_in(setup.folder.path(), words));
    }
}

fn placement(setup: &Setup) -> Option<Placement> {
    let layout = store::layout::load(&setup.path("state/layout")).ok()?;
    Some(Placement::clone(
        layout.get(&Name::from(setup.path(FILE).as_path()))?,
    ))
}

fn device_of(mount: &Mount) -> PathBuf {
    let mut find = Command::new("findmnt");
    succeeds(find.args(["-no", "SOURCE"]).arg(mount.path()))
        .trim()
        .into()
}

#[test]
fn a_new_machine_touches_the_chunks_of_its_first_program_unless_a_path_is_excluded() {
    if !needs_root() {
        return;
    }
    for (settings, is_touched) in [("", true), ("exclude = ['*.private']", false)] {
        let setup = reading_the_disk();
        let mount = ext4(&setup);
        build_image(&setup);
        let data = placement(&setup).unwrap().data;
        let mut first = vec![0; PAGE_BYTES as usize];
        let image = fs::File::open(setup.path("disk.img")).unwrap();
        (image.read_exact_at(&mut first, data[0].below.byte_range().start)).unwrap();
        assert!(first.windows(512).any(|it| it == noise(1, 512)));

        mount.remount();
        setup.configure(&format!("warm_up = false\n{settings}"));
        let mut service = setup.start();
        // Data is read past the device's cache, so only a touch puts a page of it there.
        let device = device_of(&mount);
        let touched = || {
            let loaded = loaded_pages(&device);
            let bytes = data
                .iter()
                .flat_map(|it| it.below.byte_range().step_by(PAGE_BYTES as usize));
            bytes
                .filter(|&at| loaded[at as usize / rustix::param::page_size()])
                .count()
        };
        setup.launch_after(|| {
            wait_until_loaded(&setup.path(FILE));
            wait_until("the touches", || (touched() > 0) == is_touched);
        });
        service.stop();
        assert!(placement(&setup).is_none_or(|it| it.data.is_empty()));
    }
}

#[test]
fn a_file_that_has_moved_is_placed_again_and_one_that_is_forgotten_is_not_kept() {
    if !needs_root() {
        return;
    }
    let setup = reading_the_disk();
    setup.configure("watch = 'always'");
    let mount = ext4(&setup);
    let launch = || {
        let mut service = setup.start();
        setup.launch();
        service.stop();
        placement(&setup).unwrap()
    };
    let before = launch();
    assert!(matches!(before.layer, Layer::Device(_)) && before.data.is_empty());

    let inode = fs::metadata(setup.path(FILE)).unwrap().ino();
    fs::rename(setup.path("disk/folder"), setup.path("disk/old")).unwrap();
    fs::create_dir(setup.path("disk/folder")).unwrap();
    fs::write(setup.path(FILE), "new").unwrap();
    assert_ne!(fs::metadata(setup.path(FILE)).unwrap().ino(), inode);
    mount.remount();
    let after = launch();
    assert_eq!((after.layer, after.size), (before.layer, 3));
    assert_ne!(after.metadata, before.metadata);

    let mut forget = forefetch_in(setup.folder.path(), "forget --state-dir state");
    succeeds(forget.arg(setup.path(FILE)));
    assert_eq!(placement(&setup), None);
}

#[test]
fn the_ranges_of_a_squashfs_file_hold_its_files_bytes() {
    if !(needs_root() && needs_tool("mksquashfs")) {
        return;
    }
    let (setup, content) = (reading_the_disk(), noise(1, 300_000));
    fs::create_dir_all(setup.path("tree/folder")).unwrap();
    fs::write(setup.path("tree/folder/file"), &content).unwrap();
    fs::write(setup.path("tree/another"), noise(2, 1 << 20)).unwrap();
    std::os::unix::fs::symlink("another", setup.path("tree/a link")).unwrap();
    for compressor in ["gzip", "xz", "lz4", "zstd"] {
        let mut pack = Command::new("mksquashfs");
        pack.args([setup.path("tree"), setup.path("disk.img")]);
        succeeds(pack.args(["-noappend", "-always-use-fragments", "-comp", compressor]));
        let _mount = Mount::new(
            &["-o", "loop,ro"],
            setup.path("disk.img"),
            &setup.path("disk"),
        );
        build_image(&setup);
        let placement = placement(&setup).expect(compressor);
        let image = fs::read(setup.path("disk.img")).unwrap();
        assert_eq!(placement.data.len(), 3, "{compressor}");
        for span in placement.data {
            let (own, below) = (span.pages.byte_range(), span.below.byte_range());
            let own = &content[own.start as usize..][..64];
            let below = &image[below.start as usize..below.end as usize];
            assert!(below.len() < 140_000 && below.windows(64).any(|it| it == own));
        }
    }
}

#[test]
fn an_image_is_not_prepared_beside_the_service_or_with_nothing_learned() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let prepare = || fails(&mut forefetch_in(setup.folder.path(), PREPARE));
    assert!(prepare().contains("nothing has been learned"));
    let _service = setup.start();
    assert!(prepare().contains("stop the service"));
}
