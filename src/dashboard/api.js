// Talks to the public API, and names the parts of its answers that the dashboard reads.

/**
 * @typedef {{name: string, up: boolean, revision?: string, api?: string, removed: boolean}} Host
 * @typedef {{domain: string, role: string, stage: string, missing: string[]}} Handover
 * @typedef {{host: string, version: string, ready: boolean, demo?: boolean, revision: string, hosts: Host[],
 *   domains: number, leaves: number, actors: Record<string, number>, counts: Record<string, number>,
 *   handovers: Handover[], unreachable: string[], problems: string[]}} Status
 * @typedef {{domain: string, at?: [number, number], directory: string[][], registry: string[][]}} Placement
 * @typedef {{site: string, servers: {domain: string, host: string, quota?: number}[]}} Site
 * @typedef {{number: number, age: number, handle: string, from?: string, to?: string}} Update
 * @typedef {{status: number, code: string, detail: string, line?: number, column?: number, visited?: string[]}} Details
 * @typedef {{parameters?: Record<string, string>, body?: string, signal?: AbortSignal}} Options
 */

/** Longer than any route takes by default, so only a host that hangs meets it. */
const PATIENCE_MS = 40_000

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

/**
 * Gives a route's JSON, or throws a `Problem`.
 * @param {string} route
 * @param {Options} [options]
 * @returns {Promise<any>}
 */
export async function ask (route, options = {}) {
  const signal = AbortSignal.any([AbortSignal.timeout(PATIENCE_MS), ...(options.signal ? [options.signal] : [])])
  try {
    return JSON.parse(await (await send(route, { ...options, signal })).text(), keepLongIntegers)
  } catch (error) {
    throw error instanceof Problem ? error : silence()
  }
}

/**
 * A query can give integers that a JavaScript number would round.
 * @param {string} _
 * @param {unknown} value
 * @param {{source?: string}} [context]
 */
const keepLongIntegers = (_, value, context) =>
  typeof value === 'number' && Math.abs(value) > Number.MAX_SAFE_INTEGER ? context?.source ?? value : value

/**
 * Yields each answer or `Problem` of a watch, and throws a `Problem` when it ends. `EventSource` can send no token.
 * @param {string} route
 * @param {Options} options
 * @returns {AsyncGenerator<any>}
 */
export async function * watch (route, options) {
  try {
    const reader = (await send(route, options)).body?.pipeThrough(new TextDecoderStream()).getReader()
    let rest = ''
    for (let chunk = await reader?.read(); chunk?.value; chunk = await reader?.read()) {
      const events = (rest + chunk.value).split('\n\n')
      rest = events.pop() ?? ''
      for (const lines of events.map((event) => event.split('\n'))) {
        const data = lines.filter((line) => line.startsWith('data:')).map((line) => line.slice(5)).join('\n')
        if (!data) continue
        const answer = JSON.parse(data, keepLongIntegers)
        yield lines.includes('event: problem') ? new Problem(answer) : answer
      }
    }
  } catch (error) {
    if (error instanceof Problem) throw error
  }
  throw silence()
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
