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
    /// An earlier agent left the pods that it knew.
    pub cached_pods: bool,
    pub policies: [Answer; 2],
    pub pods: Answer,
    pub runtime: Answer,
}

impl Progress {
    pub fn knows_policies(&self) -> bool {
        self.cached || self.policies == [Answer::Listed; 2]
    }

    /// Whether every source has answered or failed, and the cache makes up for those that failed.
    ///
    /// The runtime alone is not enough. It has only the labels that a pod started with, and no owner.
    pub fn complete(&self) -> bool {
        let answers = [self.policies[0], self.policies[1], self.pods, self.runtime];
        let knows_pods =
            self.pods == Answer::Listed || self.cached_pods && self.runtime == Answer::Listed;
        !answers.contains(&Answer::Awaited) && self.knows_policies() && knows_pods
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
        Progress { cached, cached_pods: cached, policies: [api; 2], pods: api, runtime }.complete()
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
