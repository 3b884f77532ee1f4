//! Times launches as their user would: to the end of a command, or to a program's window.

use std::time::Instant;

use anyhow::Result;

use super::script::Launch;
use super::session::Session;

/// A graphical program stays open, behind the commands that follow, until the next one is due.
#[derive(Default)]
pub struct Desktop {
    has_display: bool,
    has_window: bool,
}

impl Desktop {
    /// Returns the wall time in seconds. The first graphical launch must be the login.
    pub fn launch(&mut self, session: &mut Session, launch: &Launch) -> Result<f64> {
        let start = Instant::now();
        if let Some(title) = &launch.title {
            let job = if self.has_display {
                "window"
            } else {
                "display"
            };
            session.spawn(job, &launch.command)?;
            session.wait_for_window(title)?;
            self.has_window = self.has_display;
            self.has_display = true;
        } else {
            session.run(&launch.command)?;
        }
        Ok(start.elapsed().as_secs_f64())
    }

    /// Pauses after `launch`, and closes the open program unless `next` is a plain command.
    pub fn pause(
        &mut self,
        session: &mut Session,
        launch: &Launch,
        next: Option<&Launch>,
    ) -> Result<()> {
        std::thread::sleep(launch.pause_after);
        if self.has_window && next.is_none_or(|it| it.title.is_some()) {
            session.stop("window")?;
            self.has_window = false;
        }
        Ok(())
    }
}

/// Plays `launches` without keeping their times.
pub fn rehearse(session: &mut Session, launches: &[Launch]) -> Result<()> {
    let mut desktop = Desktop::default();
    for (index, launch) in launches.iter().enumerate() {
        desktop.launch(session, launch)?;
        desktop.pause(session, launch, launches.get(index + 1))?;
    }
    Ok(())
}
