//! The page: no script, and nothing to load.

use super::compute::MIN_CHANCES;
use super::html::{bar, bytes, count, legend, path, percent, section, table, text, time};
use super::{Predictor, Relation, Report, Scenario, Setting, plot, verdict};

impl Report {
    pub fn to_html(&self) -> String {
        format!(
            "<!doctype html>\n<html lang=en><head><meta charset=utf-8>\n\
             <meta name=viewport content='width=device-width,initial-scale=1'>\n\
             <meta http-equiv=Content-Security-Policy content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <title>forefetch report: {title}</title>\n<style>\n{style}</style></head><body><main>\n\
             {verdict}{predictors}<div class=pair>{curves}{map}</div><div class=pair>{cold}{tight}</div>\
             {relations}{footer}</main></body></html>\n",
            title = text(&self.title),
            style = include_str!("style.css"),
            verdict = verdict::render(self),
            predictors = self.predictors(),
            curves = self.curves(),
            map = self.map(),
            cold = lead_times("Lead times, cold start", &self.cold_start),
            tight = lead_times("Lead times, short of memory", &self.short_of_memory),
            relations = self.relations(),
            footer = self.footer(),
        )
    }

    fn predictors(&self) -> String {
        let waits = self
            .predictors
            .iter()
            .map(|entry| entry.wait.prefetched_read_wait_s);
        let longest = waits.fold(0.0, f64::max);
        let row = |entry: &Predictor| {
            [
                format!("<code>{}</code>", text(&entry.predictor)),
                bar(
                    colour(&entry.predictor),
                    entry.wait.prefetched_read_wait_s,
                    longest,
                ),
                time(entry.wait.prefetched_read_wait_s),
                percent(entry.wait.saved_share()),
                bytes(entry.wasted_bytes),
                percent(entry.success_per_reference),
                percent(entry.effective_success_rate),
            ]
        };
        let header = [
            "predictor",
            "",
            "read wait",
            "saved",
            "wasted",
            "next file right",
            "effective rate",
        ];
        let introduction = format!(
            "Each at its default setting, learning as it goes, with {} of cache. The last two columns score only \
             the guess of a process's next file; in the effective rate, a wrong guess costs half a right one.",
            bytes(self.short_of_memory.cache_bytes)
        );
        section(
            "Predictors compared",
            &introduction,
            &table("bars", header, self.predictors.iter().map(row)),
        )
    }

    fn curves(&self) -> String {
        let names = self.curves.iter().map(|curve| curve.predictor.as_str());
        let entries: Vec<_> = names.map(|name| (colour(name), name)).collect();
        section(
            "Read wait against cache size",
            "Learning as it goes. Once everything fits, only first reads are left, and those have no history.",
            &(plot::curves(&self.curves) + &legend(&entries)),
        )
    }

    fn map(&self) -> String {
        let strongest = self
            .map
            .iter()
            .map(|setting| setting.wait.saved_share().abs())
            .fold(0.05, f64::max);
        let cell = |setting: &Setting| {
            let share = setting.wait.saved_share();
            let (rgb, depth) = (
                if share < 0.0 {
                    "194,65,45"
                } else {
                    "15,123,138"
                },
                share.abs() / strongest,
            );
            let (ink, wait) = (
                if depth > 0.7 { "#fff" } else { "inherit" },
                setting.wait.prefetched_read_wait_s,
            );
            format!(
                "<td style='background:rgba({rgb},{:.2});color:{ink}' title='read wait {}'>{}",
                0.04 + 0.96 * depth,
                time(wait),
                percent(share)
            )
        };
        let row = |row: &[Setting]| {
            format!(
                "<tr><th>{}{}</tr>\n",
                row[0].lookahead,
                row.iter().map(cell).collect::<String>()
            )
        };
        let chances: String = MIN_CHANCES
            .iter()
            .map(|&chance| format!("<th>{}", percent(chance)))
            .collect();
        let body = format!(
            "<table class=map><tr><th><th colspan={}>minimum chance</tr><tr><th>lookahead{chances}</tr>\n{}</table>",
            MIN_CHANCES.len(),
            self.map
                .chunks(MIN_CHANCES.len())
                .map(row)
                .collect::<String>(),
        );
        let introduction = format!(
            "The share of read wait that the <code>graph</code> predictor saves at each setting, with {} of cache. Red is a loss.",
            bytes(self.short_of_memory.cache_bytes)
        );
        section("Lookahead and minimum chance", &introduction, &body)
    }

    fn relations(&self) -> String {
        let most = self.relations.iter().map(|relation| relation.count).max();
        let row = |relation: &Relation| {
            [
                path(&relation.from),
                match relation.then {
                    0 => path(&relation.to),
                    more => format!(
                        "{} <span class=faint>and&nbsp;{more}&nbsp;more</span>",
                        path(&relation.to)
                    ),
                },
                bar("with", relation.count as f64, most.unwrap_or(0) as f64),
                count(relation.count),
                percent(relation.chance),
            ]
        };
        let body = match most {
            None => "<p class=empty>No file followed another more than once.</p>".into(),
            Some(_) => table(
                "relations",
                ["after", "comes", "", "times", "chance"],
                self.relations.iter().map(row),
            ),
        };
        let introduction = "Files that a process opens one right after the other, often and dependably. A fixed sequence is listed once.";
        section("The strongest relations", introduction, &body)
    }

    fn footer(&self) -> String {
        let stats = &self.stats;
        let span = stats.duration_s.map_or("without times".into(), |span| {
            format!("over {}", time(span))
        });
        let lost = match stats.lost_events {
            0 => String::new(),
            lost => format!(" {} events were lost in recording.", count(lost)),
        };
        let about = if stats.is_estimated { "about " } else { "" };
        let sample = match self.short_of_memory.sampled_share < 1.0 {
            true => {
                " Simulations and relations are of a sample of its events; <code>--sample</code> takes more."
            }
            false => "",
        };
        format!(
            "<footer>The trace has {} events {span}, with {} references to {about}{} files.{lost}{sample} All waits but the recorded one are \
             simulated, on the device <code>{}</code>; <code>forefetch calibrate</code> measures yours. Made by forefetch {}.</footer>",
            count(stats.events),
            count(stats.total.references),
            count(stats.distinct_files),
            text(&self.device),
            env!("CARGO_PKG_VERSION"),
        )
    }
}

fn colour(predictor: &str) -> &'static str {
    match predictor {
        "none" => "without",
        "auto" => "with",
        _ => "other",
    }
}

fn lead_times(title: &str, scenario: &Scenario) -> String {
    let chart = plot::lead_times(&scenario.lead_times);
    section(
        title,
        "How early each block that was used had been asked for. Less than the device's latency means some waiting still.",
        chart
            .as_deref()
            .unwrap_or("<p class=empty>No prefetched block was used.</p>"),
    )
}
