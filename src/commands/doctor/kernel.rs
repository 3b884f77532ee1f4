//! Whether the probe can run, and how well.

use collector::probe::{self, Error, OLDEST, Probe, Scope, Support, Tracepoint};

use super::{Check, Level};

pub fn checks() -> Vec<Check> {
    let uname = rustix::system::uname();
    let mut checks = vec![version(
        &uname.release().to_string_lossy(),
        &uname.machine().to_string_lossy(),
    )];
    checks.extend(support(&probe::support()));
    if checks.iter().all(|check| check.level != Level::Fail) {
        checks.push(trial());
    }
    if checks.iter().any(|check| check.level == Level::Fail) {
        checks.push(Check::note(
            "exec",
            "prefetching from a pack needs neither the probe nor root",
            "make one with `forefetch pack`, and use `forefetch exec --pack PACK -- COMMAND`",
        ));
    }
    let setting = std::fs::read_to_string("/proc/sys/kernel/io_uring_disabled");
    // The workers do not keep CAP_SYS_ADMIN, so where it is restricted only their group helps.
    let group = std::fs::read_to_string("/proc/sys/kernel/io_uring_group").unwrap_or_default();
    if setting.is_ok_and(|it| it.trim() == "2" || it.trim() == "1" && group.trim() != "0") {
        checks.push(Check::note(
            "io_uring",
            "switched off, so reads of files that are neighbours on disk are not merged",
            "sysctl kernel.io_uring_disabled=1 kernel.io_uring_group=0 allows it for root's group alone",
        ));
    }
    checks
}

/// An old number is no failure by itself: distributions carry features back.
fn version(release: &str, machine: &str) -> Check {
    let numbers = |version: &str| -> Vec<u32> {
        let parts = version.split(|c: char| !c.is_ascii_digit()).take(2);
        parts.map(|part| part.parse().unwrap_or(0)).collect()
    };
    let finding = format!("Linux {release} on {machine}");
    match numbers(release) >= numbers(OLDEST) {
        true => Check::ok("kernel", finding),
        false => Check::note(
            "kernel",
            finding,
            format!("upgrade to {OLDEST} or later; older kernels are untested"),
        ),
    }
}

fn support(support: &Support) -> Vec<Check> {
    let mut checks = vec![match &support.error {
        Some(error @ Error::NoBtf(_)) => Check::of_error("BTF", Level::Fail, error),
        _ => Check::ok("BTF", "the kernel describes its types"),
    }];
    checks.push(match support.permitted {
        true => Check::ok("privileges", "this process may load the probe"),
        false => Check::fail(
            "privileges",
            "this process may not load the probe",
            "run as root, or grant CAP_BPF and CAP_PERFMON",
        ),
    });
    checks.extend(tracepoints(&support.tracepoints));
    checks.extend(match &support.error {
        None | Some(Error::NoBtf(_) | Error::MissingTracepoint(_)) => None,
        Some(error) => Some(Check::of_error("probe", Level::Fail, error)),
    });
    checks
}

/// One check for each consequence of what is missing.
fn tracepoints(all: &[Tracepoint]) -> Vec<Check> {
    let missing: Vec<&Tracepoint> = all.iter().filter(|point| !point.present).collect();
    if missing.is_empty() && !all.is_empty() {
        return vec![Check::ok(
            "tracepoints",
            format!("all {} are there", all.len()),
        )];
    }
    let check = |group: &[&Tracepoint]| {
        let names = group
            .iter()
            .map(|point| point.name)
            .collect::<Vec<_>>()
            .join(", ");
        match group[0].without {
            Some(loss) => Check::note(
                "tracepoints",
                format!("no {names}, so {loss}"),
                "nothing is needed; a newer kernel records more",
            ),
            None => {
                let error = Error::MissingTracepoint(group[0].name);
                Check {
                    finding: format!("no {names}"),
                    ..Check::of_error("tracepoints", Level::Fail, &error)
                }
            }
        }
    };
    missing
        .chunk_by(|a, b| a.without == b.without)
        .map(check)
        .collect()
}

/// Lockdown, seccomp and security modules show only in the attempt. The probe is to follow this
/// process's children, of which there are none, so it sees nobody's files.
fn trial() -> Check {
    let scope = Scope {
        descendants_only: true,
        ..Scope::default()
    };
    match Probe::attach(&scope) {
        Ok(_) => Check::ok("probe", "it loads and attaches"),
        Err(error) => Check::of_error("probe", Level::Fail, &error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn problems(
        tracepoints: Vec<Tracepoint>,
        error: Option<Error>,
    ) -> Vec<(&'static str, Level, String)> {
        let checks = support(&Support {
            permitted: true,
            tracepoints,
            error,
        });
        let problem = |check: Check| Some((check.name, check.level, check.remedy?));
        checks.into_iter().filter_map(problem).collect()
    }

    #[test]
    fn versions_compare_as_numbers() {
        let levels = [
            "5.15.0-91-generic",
            "6.0",
            &format!("{OLDEST}.0-18-cloud"),
            "6.18",
            "10.0-rc1",
        ]
        .map(|release| version(release, "").level);
        assert_eq!(
            levels,
            [Level::Note, Level::Note, Level::Ok, Level::Ok, Level::Ok]
        );
    }

    #[test]
    fn a_kernel_without_btf_fails_once_with_the_option_to_set() {
        let found = problems(Vec::new(), Some(Error::NoBtf("not found".into())));
        assert!(
            matches!(&found[..], [("BTF", Level::Fail, remedy)] if remedy.contains("CONFIG_DEBUG_INFO_BTF"))
        );
    }

    #[test]
    fn only_a_tracepoint_without_a_substitute_is_a_failure() {
        let absent = |name, without| Tracepoint {
            name,
            present: false,
            without,
        };
        let points = vec![
            absent("sys_exit", None),
            absent("a", Some("less")),
            absent("b", Some("less")),
        ];
        let found = problems(points, Some(Error::MissingTracepoint("sys_exit")));
        assert!(
            matches!(&found[..], [(_, Level::Fail, remedy), (_, Level::Note, _)] if remedy.contains("CONFIG_"))
        );
    }
}
