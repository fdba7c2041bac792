// Reads the JSON of api.rs.

/**
 * @typedef {{name: string, node: string | null}} SandboxRef
 * @typedef {{proxied: number, allowed: number, denied: number}} Counts
 * @typedef {SandboxRef & Counts & {state: string, policies: string[]}} Summary
 * @typedef {{node: string | null, reason: string}} Problem
 * @typedef {{policy: string, rule?: string, limit: number, used: number, spent: boolean}} Budget
 * @typedef {{policy: string, rule: string, until: string}} Expiring
 *
 * @typedef {object} Overview
 * @property {boolean} cluster
 * @property {number} nodes
 * @property {Summary[]} sandboxes
 * @property {Problem[]} not_ready
 * @property {Problem[]} unanswered
 *
 * @typedef {object} Status
 * @property {string} state
 * @property {string | null} reason
 * @property {string[]} policies
 * @property {string[]} warnings
 * @property {string[]} conflicts
 * @property {{measured: boolean, reason: string | null} | null} measurement
 * @property {Record<string, number>} counters
 * @property {Budget[]} [budgets]
 * @property {Expiring[]} [expiring]
 *
 * @typedef {object} Destination
 * @property {string} label
 * @property {string} protocol
 * @property {"proxy" | "allow" | "deny"} verdict
 * @property {string} outcome
 * @property {boolean} failed
 * @property {boolean} audit
 * @property {number} count
 * @property {number} sent
 * @property {number} received
 * @property {number} time
 * @property {{policy: string, name: string} | null} rule
 * @property {string} details
 * @property {number | null} uid
 * @property {boolean} explainable
 *
 * @typedef {object} Detail
 * @property {Status} status
 * @property {Counts} counts
 * @property {Destination[]} destinations
 * @property {number} forgotten
 * @property {boolean} recent_only
 *
 * @typedef {object} Explanation
 * @property {string} verdict
 * @property {boolean} audit
 * @property {string} reason
 * @property {string | null} remedy
 * @property {string[]} notes
 */

/** Moves the token out of the address, and into storage that only this tab and port can read. */
export function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token !== null) {
    sessionStorage.setItem("token", token);
    history.replaceState(null, "", location.pathname);
  }
}

/**
 * Leaves out the parameters that are null.
 * @param {Record<string, string | number | null>} parameters
 */
export function query(parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value !== null);
  return new URLSearchParams(given.map(([key, value]) => [key, String(value)])).toString();
}

/**
 * @template T
 * @param {string} path
 * @returns {Promise<T | Error>}
 */
async function get(path) {
  try {
    const headers = { Authorization: `Bearer ${sessionStorage.getItem("token")}` };
    const response = await fetch(`api/${path}`, { headers });
    return response.ok ? await response.json() : new Error((await response.text()).trim());
  } catch {
    return new Error("`culvert ui` does not answer");
  }
}

/** @returns {Promise<Overview | Error>} */
export function overview() {
  return get("sandboxes");
}

/**
 * @param {SandboxRef} sandbox
 * @returns {Promise<Detail | Error>}
 */
export function detail({ name, node }) {
  return get(`sandbox?${query({ name, node })}`);
}

/**
 * @param {SandboxRef} sandbox
 * @param {Destination} destination
 * @returns {Promise<Explanation | Error>}
 */
export function explain({ name, node }, { label, protocol, uid }) {
  return get(`explain?${query({ name, node, destination: label, protocol, uid })}`);
}

/**
 * Calls `step` again and again while the tab is visible, and returns a function that stops it.
 * A slow step is followed by a longer pause, which keeps the load on a large cluster low.
 * @param {() => number} interval The shortest pause, in milliseconds.
 * @param {() => Promise<void>} step
 */
export function poll(interval, step) {
  let stopped = false;
  (async () => {
    while (!stopped) {
      const began = performance.now();
      await step();
      const pause = Math.max(interval(), 4 * (performance.now() - began));
      await new Promise((resolve) => setTimeout(resolve, Math.min(pause, 60_000)));
      if (document.hidden) {
        await new Promise((resolve) =>
          addEventListener("visibilitychange", resolve, { once: true }),
        );
      }
    }
  })();
  return () => {
    stopped = true;
  };
}
