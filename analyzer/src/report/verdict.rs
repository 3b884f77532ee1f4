//! The top of the page: how much waiting there is, how much would go, and whose.

use super::html::{bar, bytes, legend, percent, table, text, time};
use super::{DeviceSource, Program, Report, Scenario, Wait};

/// A smaller change than this is within the simulator's error.
const NOTICEABLE: f64 = 0.05;
const PROGRAMS_SHOWN: usize = 7;

fn effect(wait: Wait) -> String {
    let (share, whole) = (wait.saved_share(), time(wait.read_wait_s));
    if share >= NOTICEABLE {
        format!(
            "would save {} of {whole} of waiting ({})",
            time(wait.saved_s()),
            percent(share)
        )
    } else if share <= -NOTICEABLE {
        format!("would add {} to {whole} of waiting", time(-wait.saved_s()))
    } else {
        format!("would hardly change {whole} of waiting")
    }
}

/// How a sentence on `scenario` ends, if that is not of the whole trace.
fn scope(scenario: &Scenario) -> String {
    match scenario.sampled_share * 100.0 {
        100.0.. => String::new(),
        share @ 10.0.. => format!(", in a sample of {}% of the trace", share.floor()),
        share => format!(", in a sample of {share:.2}% of the trace"),
    }
}

impl Report {
    /// The conclusion, as two sentences of plain text.
    pub fn verdict(&self) -> [String; 2] {
        let tight = &self.short_of_memory;
        let repeated = if self.trained_on_itself {
            "repeated from"
        } else {
            "from"
        };
        let source = match self.device_source {
            DeviceSource::Given => "",
            DeviceSource::Trace => ", which the trace's latencies suggest",
            DeviceSource::Default => ", since the trace's latencies suggest no device",
        };
        [
            format!(
                "Simulated on {}{source}: {repeated} a cold start, prefetching {}{}.",
                self.device,
                effect(self.cold_start.wait),
                scope(&self.cold_start)
            ),
            format!(
                "With only {} of cache, and learning as it goes, it {}{}.",
                bytes(tight.cache_bytes),
                effect(tight.wait),
                scope(tight)
            ),
        ]
    }
}

pub(super) fn render(report: &Report) -> String {
    let [headline, second] = report.verdict().map(text);
    let total = &report.stats.total;
    let recorded = match (total.wait_s() > 0.0, total.device_wait_s > 0.0) {
        (false, _) => "The trace does not say how long its own calls took.".into(),
        (true, false) => format!(
            "As recorded, reads, opens and look-ups took {}.",
            time(total.wait_s())
        ),
        (true, true) => format!(
            "As recorded, reads, opens and look-ups took {}, with {} in calls that went to the device.",
            time(total.wait_s()),
            time(total.device_wait_s)
        ),
    };
    let cold = match report.trained_on_itself {
        true => {
            "The same work again after a reboot, with a table trained on this very trace. That is the best case: work that differs gains less."
        }
        false => "This work after a reboot, with the table that was given.",
    };
    let tight = format!(
        "A cache of {}, so that files are evicted and needed again. Each prediction comes from what went before it.",
        bytes(report.short_of_memory.cache_bytes)
    );
    format!(
        "<header><p class=eyebrow>forefetch report · {}</p><h1>{headline}</h1><p class=lead>{second} {recorded}</p></header>\n\
         <div class=pair>{}{}</div>\n",
        text(&report.title),
        card("Cold start", cold, &report.cold_start),
        card("Short of memory", &tight, &report.short_of_memory),
    )
}

fn card(title: &str, introduction: &str, scenario: &Scenario) -> String {
    let wait = scenario.wait;
    let figure = |class, value: String, label: &str| {
        format!("<div><b class={class}>{value}</b>{label}</div>")
    };
    let (class, label) = if wait.saved_s() < 0.0 {
        ("loss", "lost")
    } else {
        ("gain", "saved")
    };
    let figures = [
        figure("plain", time(wait.read_wait_s), "spent waiting"),
        figure(
            "plain",
            time(wait.prefetched_read_wait_s),
            "with prefetching",
        ),
        figure(class, percent(wait.saved_share().abs()), label),
    ];
    format!(
        "<section><h2>{title}</h2><p class=intro>{introduction}</p><div class=figures>{}</div>{}{}\
         <p class=note>The run takes {} without prefetching. {} would be prefetched, and {} of that never used.</p></section>",
        figures.concat(),
        programs(&scenario.programs),
        legend(&[
            ("without", "without prefetching"),
            ("with", "with prefetching")
        ]),
        time(scenario.run_time_s),
        bytes(scenario.prefetched_bytes),
        bytes(scenario.wasted_bytes),
    )
}

fn programs(programs: &[Program]) -> String {
    let waits = programs.iter().flat_map(|program| {
        [
            program.wait.read_wait_s,
            program.wait.prefetched_read_wait_s,
        ]
    });
    let longest = waits.fold(0.0, f64::max);
    let row = |Program { name, wait }: &Program| {
        [
            format!(
                "<code>{}</code>",
                text(if name.is_empty() { "(unnamed)" } else { name })
            ),
            bar("without", wait.read_wait_s, longest)
                + &bar("with", wait.prefetched_read_wait_s, longest),
            time(wait.read_wait_s),
            match wait.saved_s() {
                lost if lost < 0.0 => format!("<span class=loss>−{}</span>", time(-lost)),
                saved => time(saved),
            },
        ]
    };
    table(
        "bars",
        ["program", "", "waits", "saved"],
        programs.iter().take(PROGRAMS_SHOWN).map(row),
    )
}
