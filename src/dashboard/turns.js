// Shares the browser's connections among tabs. It has six to a host, and each endless answer keeps one.

const MAX_STREAMS = 3

const channel = new BroadcastChannel('worldtree-streams')

/**
 * Runs `follow` until the signal. While the page is out of sight, or newer streams have all turns, it ends that run
 * and calls `paused`. It runs it again when the reader comes back to this tab.
 * @param {AbortSignal} signal
 * @param {(signal: AbortSignal) => void} follow
 * @param {() => void} paused
 */
export function inTurn (signal, follow, paused) {
  /** @type {AbortController | undefined} */
  let turn
  let own = 0
  /** @type {Set<number>} */
  const newer = new Set()
  const tell = (/** @type {boolean} */ runs) => channel.postMessage({ began: own, runs })

  function take () {
    if (turn || document.hidden) return
    // The fraction orders streams that begin in one millisecond.
    ;[turn, own] = [new AbortController(), Date.now() + Math.random()]
    newer.clear()
    tell(true)
    follow(AbortSignal.any([signal, turn.signal]))
  }

  function giveWay () {
    turn?.abort()
    turn = undefined
    tell(false)
    paused()
  }

  channel.addEventListener('message', ({ data: { began, runs } }) => {
    if (runs && began > own) newer.add(began)
    else newer.delete(began)
    if (turn && newer.size >= MAX_STREAMS) giveWay()
  }, { signal })
  document.addEventListener('visibilitychange', () => document.hidden ? giveWay() : take(), { signal })
  for (const event of ['focus', 'click']) addEventListener(event, take, { signal })
  addEventListener('pagehide', () => tell(false), { signal })
  signal.addEventListener('abort', () => tell(false))
  if (document.hidden) paused()
  else take()
}

export const PAUSED = 'This is paused while other tabs are live. Click anywhere to go on here.'
