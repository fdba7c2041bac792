//! The node's time of day: as deadlines on the kernel's other clocks, and as an alarm.

use std::io;
use std::time::Duration;

use jiff::Timestamp;
use nix::errno::Errno;
use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{self, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::time::ClockId;

use super::readable::{Readable, readable};

pub(crate) fn now() -> Timestamp {
    Timestamp::from_nanosecond(read(ClockId::CLOCK_REALTIME)).unwrap_or(Timestamp::MAX)
}

fn read(clock: ClockId) -> i128 {
    let time = clock.now().expect("every kernel that runs the agent has this clock");
    i128::from(time.tv_sec()) * 1_000_000_000 + i128::from(time.tv_nsec())
}

/// What `CLOCK_BOOTTIME` and `CLOCK_TAI` will read at `time`, in nanoseconds, unless a clock is set.
pub(crate) fn deadlines(time: Timestamp) -> [u64; 2] {
    // The time of day is read last, so that a pause in between makes a deadline early and never late.
    let others = [ClockId::CLOCK_BOOTTIME, ClockId::CLOCK_TAI].map(read);
    let left = time.as_nanosecond() - read(ClockId::CLOCK_REALTIME);
    others.map(|now| (now + left).clamp(0, i64::MAX.into()) as u64)
}

/// Why an [`Alarm`] went off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wake {
    Due,
    /// Somebody has set the time of day, or the node has woken from suspend.
    ClockSet,
}

/// A timer on the time of day. Tokio's run on the monotonic clock, and miss both kinds of jump.
pub(crate) struct Alarm {
    timer: Readable<TimerFd>,
    set_for: Option<Timestamp>,
    /// The kernel reported a jump while the timer was being set.
    was_set: bool,
}

impl Alarm {
    pub(crate) fn new() -> io::Result<Self> {
        let flags = TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC;
        let timer = readable(TimerFd::new(timerfd::ClockId::CLOCK_REALTIME, flags)?)?;
        let mut alarm = Self { timer, set_for: None, was_set: false };
        // From here on, the kernel reports each jump of the clock.
        alarm.set(Timestamp::MAX)?;
        Ok(alarm)
    }

    /// Waits for `time`, or for the clock to be set. It is safe to cancel.
    pub(crate) async fn wait(&mut self, time: Timestamp) -> io::Result<Wake> {
        self.set(time)?;
        while !std::mem::take(&mut self.was_set) {
            let mut ready = self.timer.readable().await?;
            // `TimerFd::wait` would hide that the clock was set.
            match nix::unistd::read(&self.timer.get_ref().0, &mut [0; 8]) {
                Err(Errno::EAGAIN) => ready.clear_ready(),
                Err(Errno::ECANCELED) => break,
                outcome => {
                    self.set_for = None;
                    return Ok(outcome.map(|_| Wake::Due)?);
                }
            }
        }
        self.set_for = None;
        Ok(Wake::ClockSet)
    }

    fn set(&mut self, time: Timestamp) -> io::Result<()> {
        if self.set_for.replace(time) == Some(time) {
            return Ok(());
        }
        // Zero would disarm the timer.
        let at = Duration::from_nanos(time.as_nanosecond().clamp(1, i64::MAX.into()) as u64);
        let flags =
            TimerSetTimeFlags::TFD_TIMER_ABSTIME | TimerSetTimeFlags::TFD_TIMER_CANCEL_ON_SET;
        match self.timer.get_ref().0.set(Expiration::OneShot(TimeSpec::from(at)), flags) {
            Err(Errno::ECANCELED) => self.was_set = true,
            outcome => outcome?,
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use jiff::SignedDuration;

    use super::*;

    #[tokio::test]
    async fn an_alarm_never_goes_off_early_and_at_once_for_a_past_time() {
        let mut alarm = Alarm::new().unwrap();
        for time in [now() + SignedDuration::from_millis(20), Timestamp::MIN, Timestamp::MIN] {
            assert_eq!(alarm.wait(time).await.unwrap(), Wake::Due);
            assert!(now() >= time);
        }
        assert!(futures::poll!(std::pin::pin!(alarm.wait(Timestamp::MAX))).is_pending());
    }

    #[test]
    fn a_deadline_is_as_far_off_on_each_clock_and_saturates() {
        let (before, hour) = (read(ClockId::CLOCK_BOOTTIME), SignedDuration::from_hours(1));
        let [boot, _] = deadlines(now() + hour);
        let off = i128::from(boot) - hour.as_nanos();
        assert!((before - 1_000_000_000..=read(ClockId::CLOCK_BOOTTIME)).contains(&off));
        assert_eq!(deadlines(Timestamp::MIN), [0; 2]);
        assert_eq!(deadlines(Timestamp::MAX), [i64::MAX as u64; 2]);
    }
}
