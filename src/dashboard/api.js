// Talks to the public API, and names the parts of its answers that the dashboard reads.

/**
 * @typedef {{name: string, up: boolean, revision?: string, api?: string, removed: boolean, file_behind: boolean,
 *   problems: string[]}} Host
 * @typedef {{domain: string, role: string, stage: string, missing: string[]}} Handover
 * @typedef {{host: string, version: string, ready: boolean, demo?: boolean, revision: string, hosts: Host[],
 *   domains: number, leaves: number, actors: Record<string, number>, counts: Record<string, number>,
 *   handovers: Handover[], unreachable: string[], problems: string[]}} Status
 * @typedef {{domain: string, at?: [number, number], directory: string[][], registry: string[][]}} Placement
 * @typedef {{site: string, aliases: string[], source: string,
 *   servers: {domain: string, host: string, quota?: number, standby: boolean}[]}} Site
 * @typedef {{handle: string, passing: number, failing: number, leaves: string[]}} Listed
 * @typedef {{number: number, age: number, handle: string, from?: string, to?: string}} Update
 * @typedef {{status: number, code: string, detail: string, line?: number, column?: number, visited?: string[],
 *   unreachable?: string[], unhealthy?: number}} Details
 * @typedef {{parameters?: Record<string, string>, body?: string, signal?: AbortSignal}} Options
 */

/** Longer than any route takes by default, so only a host that hangs meets it. */
const PATIENCE_MS = 40_000
/** A quicker answer would only make the sign of a request flicker. */
const SLOW_MS = 300
const RECONNECT_MS = 3000

/** A refusal by the API or, with status 0, no answer at all. */
export class Problem extends Error {
  /** @param {Details} details */
  constructor (details) {
    super(details.detail)
    this.details = details
  }

  /** @param {unknown} error */
  static of (error) {
    if (error instanceof Problem) return error
    throw error
  }
}

const silence = () => new Problem({ status: 0, code: 'no_answer', detail: 'the host did not answer' })

export const token = {
  get: () => sessionStorage.getItem('worldtree-token') ?? '',
  set: (/** @type {string} */ text) => sessionStorage.setItem('worldtree-token', text)
}

let skew = 0

/** The host's time in Unix seconds. Tuples expire by its clock, not by the browser's. */
export const now = () => Date.now() / 1000 + skew

/**
 * @param {string} route
 * @param {Options} options
 */
async function send (route, { parameters = {}, body, signal }) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value))
  const headers = { accept: 'application/json', ...(token.get() && { authorization: `Bearer ${token.get()}` }) }
  const method = body === undefined ? 'GET' : 'POST'
  const response = await fetch(`api/v1/${route}?${query}`, { method, headers, body, signal, cache: 'no-store' })
  // The header has whole seconds, so a small difference tells nothing.
  const ahead = (Date.parse(response.headers.get('date') ?? '') - Date.now()) / 1000
  skew = Math.abs(ahead) > 3 ? ahead : 0
  if (response.ok) return response
  const { status } = response
  const details = await response.json().catch(() => null)
  throw new Problem(details?.detail ? details : { status, code: 'unknown', detail: `the host answered with status ${status}` })
}

let slowRequests = 0

/** @param {number} change */
function countSlow (change) {
  slowRequests += change
  document.getElementById('busy')?.toggleAttribute('hidden', slowRequests === 0)
}

/**
 * Gives a route's text and the leaves that it left out, or throws a `Problem`.
 * @param {string} route
 * @param {Options} [options]
 */
export async function read (route, options = {}) {
  const signal = AbortSignal.any([AbortSignal.timeout(PATIENCE_MS), ...(options.signal ? [options.signal] : [])])
  let slow = 0
  const timer = setTimeout(() => countSlow(slow = 1), SLOW_MS)
  try {
    const response = await send(route, { ...options, signal })
    return { text: await response.text(), unreachable: response.headers.get('worldtree-unreachable')?.split(', ') ?? [] }
  } catch (error) {
    throw error instanceof Problem ? error : silence()
  } finally {
    clearTimeout(timer)
    countSlow(-slow)
  }
}

/**
 * @param {string} text
 * @returns {any}
 */
export function parseJson (text) {
  try {
    return JSON.parse(text, keepLongIntegers)
  } catch {
    throw silence()
  }
}

/**
 * Gives a route's JSON, or throws a `Problem`.
 * @param {string} route
 * @param {Options} [options]
 */
export const ask = async (route, options) => parseJson((await read(route, options)).text)

/**
 * A query can give integers that a JavaScript number would round.
 * @param {string} _
 * @param {unknown} value
 * @param {{source?: string}} [context]
 */
const keepLongIntegers = (_, value, context) =>
  typeof value === 'number' && Math.abs(value) > Number.MAX_SAFE_INTEGER ? context?.source ?? value : value

/**
 * Yields the whole pieces of an endless answer as they arrive, at first none, and throws a `Problem` when it ends.
 * @param {string} route
 * @param {Options} options
 * @param {string} separator
 */
export async function * stream (route, options, separator) {
  try {
    const reader = (await send(route, options)).body?.pipeThrough(new TextDecoderStream()).getReader()
    let rest = ''
    yield []
    for (let chunk = await reader?.read(); chunk?.value; chunk = await reader?.read()) {
      const pieces = (rest + chunk.value).split(separator)
      rest = pieces.pop() ?? ''
      yield pieces
    }
  } catch (error) {
    if (error instanceof Problem) throw error
  }
  throw silence()
}

/**
 * Yields each answer or `Problem` of a watch, and throws a `Problem` when it ends. `EventSource` can send no token.
 * @param {string} route
 * @param {Options} options
 * @returns {AsyncGenerator<any>}
 */
export async function * watch (route, options) {
  for await (const events of stream(route, options, '\n\n')) {
    for (const lines of events.map((event) => event.split('\n'))) {
      const data = lines.filter((line) => line.startsWith('data:')).map((line) => line.slice(5)).join('\n')
      if (data) yield lines.includes('event: problem') ? new Problem(parseJson(data)) : parseJson(data)
    }
  }
}

/**
 * Yields what `open` does, and each `Problem` that ends it. It opens again unless the request itself is at fault.
 * @template T
 * @param {AbortSignal} signal
 * @param {() => AsyncGenerator<T>} open
 */
export async function * reconnecting (signal, open) {
  while (!signal.aborted) {
    try {
      yield * open()
    } catch (error) {
      const problem = Problem.of(error)
      if (!signal.aborted) yield problem
      if (problem.details.status >= 400 && problem.details.status < 500 && problem.details.status !== 429) return
    }
    await pause(RECONNECT_MS, signal)
  }
}

/**
 * Gives a function that ends the work of its last call, and returns the signal for the next.
 * @param {AbortSignal} signal It ends all of them.
 */
export function latestOnly (signal) {
  let latest = new AbortController()
  return () => {
    latest.abort()
    latest = new AbortController()
    return AbortSignal.any([signal, latest.signal])
  }
}

/**
 * Waits, but no longer than until the signal.
 * @param {number} milliseconds
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
export const pause = (milliseconds, signal) => new Promise((resolve) => {
  const end = () => {
    clearTimeout(timer)
    signal.removeEventListener('abort', end)
    resolve()
  }
  const timer = setTimeout(end, milliseconds)
  signal.addEventListener('abort', end)
})

/**
 * Runs `step` now, and after each pause in which the page is in sight, until the signal.
 * A step that fails with a `Problem` is simply run again: the page as a whole reports a lost host.
 * @param {number} milliseconds
 * @param {AbortSignal} signal
 * @param {() => Promise<void> | void} step
 */
export async function repeat (milliseconds, signal, step) {
  for (let first = true; !signal.aborted; first = false) {
    try {
      if (first || !document.hidden) await step()
    } catch (error) {
      Problem.of(error)
    }
    await pause(milliseconds, signal)
  }
}

/**
 * Keeps asking, and hands on each answer or `Problem`, so that no failure leaves old data passing for current.
 * @param {number} milliseconds
 * @param {string} route
 * @param {Options & {signal: AbortSignal}} options
 * @param {(outcome: any) => void} take
 */
export const poll = (milliseconds, route, options, take) => repeat(milliseconds, options.signal, async () => {
  const outcome = await ask(route, options).catch(Problem.of)
  if (!options.signal.aborted) take(outcome)
})
