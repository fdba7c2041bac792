//! Decides when the sources are in sync, so that the controller may change the sandboxes it
//! inherited.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ListState {
    #[default]
    Awaited,
    Failed,
    Listed,
}

impl ListState {
    pub(crate) fn fail(&mut self) {
        if *self == Self::Awaited {
            *self = Self::Failed;
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Progress {
    /// An earlier agent left the policies that it knew.
    pub cached: bool,
    /// An earlier agent left the pods that it knew.
    pub cached_pods: bool,
    pub policies: [ListState; 2],
    pub pods: ListState,
    pub runtime: ListState,
}

impl Progress {
    pub(crate) fn knows_policies(&self) -> bool {
        self.cached || self.policies == [ListState::Listed; 2]
    }

    /// Whether every source has answered or failed, and the cache makes up for those that failed.
    ///
    /// The runtime alone is not enough. It has only the labels that a pod started with, and no
    /// owner.
    pub(crate) fn complete(&self) -> bool {
        let answers = [self.policies[0], self.policies[1], self.pods, self.runtime];
        let knows_pods =
            self.pods == ListState::Listed || self.cached_pods && self.runtime == ListState::Listed;
        !answers.contains(&ListState::Awaited) && self.knows_policies() && knows_pods
    }

    pub(crate) fn stop_waiting(&mut self) {
        self.policies.iter_mut().chain([&mut self.pods]).for_each(ListState::fail);
    }
}

#[cfg(test)]
mod tests {
    use super::ListState::*;
    use super::*;

    fn complete(cached: bool, api: ListState, runtime: ListState) -> bool {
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
