//! Decides when enough is known for the controller to change what it adopted.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Answer {
    #[default]
    Awaited,
    Failed,
    Listed,
}

impl Answer {
    pub fn fail(&mut self) {
        if *self == Self::Awaited {
            *self = Self::Failed;
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// An earlier agent left the policies that it knew.
    pub cached: bool,
    pub policies: [Answer; 2],
    pub pods: Answer,
    pub runtime: Answer,
}

impl Progress {
    pub fn knows_policies(&self) -> bool {
        self.cached || self.policies == [Answer::Listed; 2]
    }

    /// Every source has had its say, and what the silent ones know is known some other way.
    pub fn complete(&self) -> bool {
        let pods = [self.pods, self.runtime];
        let heard = !self.policies.contains(&Answer::Awaited) && !pods.contains(&Answer::Awaited);
        heard && self.knows_policies() && pods.contains(&Answer::Listed)
    }

    pub fn stop_waiting(&mut self) {
        self.policies.iter_mut().chain([&mut self.pods]).for_each(Answer::fail);
    }
}

#[cfg(test)]
mod tests {
    use super::Answer::*;
    use super::*;

    fn complete(cached: bool, api: Answer, runtime: Answer) -> bool {
        Progress { cached, policies: [api; 2], pods: api, runtime }.complete()
    }

    #[test]
    fn without_the_api_server_it_takes_the_cache_and_the_runtime() {
        assert!(complete(true, Failed, Listed));
        assert!(!complete(false, Failed, Listed));
        assert!(!complete(true, Failed, Failed));
    }

    #[test]
    fn a_source_that_may_yet_answer_is_waited_for() {
        assert!(!complete(true, Awaited, Listed));
        assert!(!complete(true, Listed, Awaited));
        assert!(complete(false, Listed, Failed));
    }
}
