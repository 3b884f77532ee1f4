//! What happens in a working day, and in which order.

use std::time::Duration;

/// One command that somebody waits for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Step {
    pub name: &'static str,
    /// For bash, in the folder of the user's files. `$N` numbers the input.
    command: &'static str,
    /// Of a graphical program: a part of the title that its window has once the input is open.
    title: Option<&'static str>,
}

const fn run(name: &'static str, command: &'static str) -> Step {
    let title = None;
    Step {
        name,
        command,
        title,
    }
}

const fn open(name: &'static str, command: &'static str, title: &'static str) -> Step {
    let title = Some(title);
    Step {
        name,
        command,
        title,
    }
}

#[rustfmt::skip]
const LOGIN: Step =
    open("login", "Xvfb :0 -displayfd 1 -screen 0 1280x800x24 -extension GLX -nolisten tcp | titles >&3", "desktop");
const UPGRADE: Step = run("upgrade", "dpkg --install /var/upgrades/$N/*.deb");

const BROWSER: &str = "chromium --no-sandbox --disable-gpu --no-first-run \
    --disable-background-networking --disable-component-update --disable-sync \
    --hide-crash-restore-bubble pages/page$N.html";

/// Steps that follow each other, and how often a day has them: at most [`INPUTS_A_DAY`] times.
#[rustfmt::skip]
const TASKS: &[(u32, &[Step])] = &[
    (3, &[open("chromium", BROWSER, "page$N - Chromium")]),
    (2, &[open("writer", "soffice --norestore --nolockcheck --nologo documents/report$N.*", "report$N.")]),
    (1, &[open("calc", "soffice --norestore --nolockcheck --nologo documents/costs$N.*", "costs$N.")]),
    (1, &[
        open("gimp", "gimp --no-splash pictures/photo$N.*", "[photo$N]"),
        run("convert", "convert pictures/photo$N.* -resize 25% pictures/small$N.jpg"),
    ]),
    (3, &[
        run("vim", "vim -es -u DEFAULTS -c %s/draft/final/ -c wq project/part$N.c"),
        run("make", "make -C project"),
        run("git", "git -C project commit --all --message 'Finish part $N'"),
    ]),
    (1, &[
        run("man", "man 3 printf"),
        run("gdb", "gdb -batch -ex 'break main' -ex run -ex 'info address part$N' project/app"),
    ]),
    (1, &[
        open("mousepad", "mousepad --disable-server papers/paper$N.tex", "paper$N.tex"),
        run("pdflatex", "pdflatex -interaction=batchmode -output-directory=papers papers/paper$N.tex"),
        open("evince", "evince papers/paper$N.pdf", "paper$N.pdf"),
    ]),
    (1, &[
        run("sqlite3", "sqlite3 data/costs$N.db 'select item, sum(cents) from costs group by item'"),
        run("scipy", "python3 data/study$N.py"),
    ]),
    (2, &[run("script", "python3 data/digest.py data/costs$N.csv")]),
    (1, &[run("java", "java java/Hello$N.java")]),
    (1, &[run("backup", "rsync --archive --checksum ~/work /var/backups")]),
];

const INPUTS_A_DAY: u32 = 3;
const PAUSE_MS: std::ops::Range<u64> = 500..1000;

/// A step on one input, at its place in the day.
#[derive(Clone, Debug, PartialEq)]
pub struct Launch {
    pub name: &'static str,
    pub command: String,
    pub title: Option<String>,
    pub pause_after: Duration,
}

impl Step {
    fn on(&self, input: u32, pause_after: Duration) -> Launch {
        let fill = |text: &str| text.replace("$N", &input.to_string());
        Launch {
            name: self.name,
            command: fill(self.command),
            title: self.title.map(fill),
            pause_after,
        }
    }
}

/// The launches before the restart, and those after it. Each part begins with a login.
pub type Script = [Vec<Launch>; 2];

/// Day `number`, which is 1 or 2. The days have the same tasks, and no input in common.
pub fn day(number: u32, seed: u64) -> Script {
    let mut random = fastrand::Rng::with_seed(seed.wrapping_mul(2).wrapping_add(number.into()));
    let first_input = 1 + (number - 1) * INPUTS_A_DAY;
    let mut tasks: Vec<(u32, &[Step])> = TASKS
        .iter()
        .flat_map(|&(times, steps)| (0..times).map(move |it| (first_input + it, steps)))
        .collect();
    random.shuffle(&mut tasks);
    let mut later = tasks.split_off(tasks.len() * 2 / 3);
    tasks.push((number, &[UPGRADE]));
    tasks.insert(0, (0, &[LOGIN]));
    later.insert(0, (0, &[LOGIN]));
    [tasks, later].map(|tasks| {
        let steps =
            (tasks.into_iter()).flat_map(|(input, steps)| steps.iter().map(move |it| (input, it)));
        steps
            .map(|(input, step)| step.on(input, Duration::from_millis(random.u64(PAUSE_MS))))
            .collect()
    })
}

/// A login and each task once, on an input that neither day has.
pub fn first_use() -> Vec<Launch> {
    // Time for a program to write its profile before it is closed.
    let pause = |step: &Step| Duration::from_secs(if step.title.is_some() { 4 } else { 0 });
    let steps = TASKS.iter().flat_map(|it| it.1);
    let steps = [&LOGIN].into_iter().chain(steps);
    steps.map(|step| step.on(0, pause(step))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_fixes_the_day() {
        assert_eq!(day(2, 7), day(2, 7));
        assert_ne!(day(2, 7), day(2, 8));
    }

    #[test]
    fn day_two_has_another_order_and_other_inputs() {
        let [one, two] = [1, 2].map(|number| day(number, 1).concat());
        let names = |day: &[Launch]| day.iter().map(|it| it.name).collect::<Vec<_>>();
        assert_ne!(names(&one), names(&two));
        for launch in two
            .iter()
            .filter(|it| one.iter().any(|old| old.command == it.command))
        {
            assert!(
                ["login", "make", "man", "backup"].contains(&launch.name),
                "{launch:?}"
            );
        }
    }
}
