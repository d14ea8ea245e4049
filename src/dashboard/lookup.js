// The Lookup view: the path that a lookup takes, and the contact records that led it.

import { Problem, ask, latestOnly } from './api.js'
import { Diagram, openLevels } from './diagram.js'
import { html, reveal, show } from './dom.js'
import { count, duration, short, some } from './format.js'
import { WorldMap } from './map.js'
import { link, remember } from './route.js'
import { ancestry, stepsOf } from './tree.js'
import { bar, button, card, code, empty, failure, field, form, heading, leftOut, legend, notice, table, tag } from './widgets.js'

/**
 * @typedef {{address: string, domain: string, stored_at: string, age: number, disabled?: boolean}} Address
 * @typedef {{domain: string, history?: number, fields: {subdomain: string, pointer: boolean, addresses: Address[]}[]}} ContactRecord
 * @typedef {{handle: string, from: string, limit: string}} Question
 * @typedef {object} Result
 * @property {Question} question
 * @property {Address[]} addresses
 * @property {string[]} unreachable
 * @property {import('./tree.js').Step[]} steps
 * @property {Problem} [problem] Why there is no address.
 * @property {{records: ContactRecord[], unreachable?: string[]} | Problem} known
 */

const KEPT_RESULTS = 4
const MAX_ROWS = 100

/** @type {[label: string, question: Question][]} */
const DEMO_QUESTIONS = [
  ['A printer at rest', { handle: 'printer', from: 'tokyo', limit: '1' }],
  ['A commuter’s laptop', { handle: 'laptop', from: 'new-york', limit: '1' }],
  ['The three nearest mirrors', { handle: 'mirror', from: 'cairo', limit: '3' }],
  ['A plane', { handle: 'plane', from: 'lagos', limit: '1' }]
]

const STEP_NAMES = { start: 'start', up: 'up', down: 'pointer', hit: 'cache hit', miss: 'cache miss' }

/**
 * @param {Question} question
 * @param {AbortSignal} signal
 * @returns {Promise<Result>}
 */
async function trace (question, signal) {
  const { handle, from, limit } = question
  // A browser would resolve these as parts of the path, and so ask another route.
  if (/^\.\.?$/.test(handle)) throw new Problem({ status: 400, code: 'invalid_handle', detail: 'a handle cannot be `.` or `..`' })
  const route = `objects/${encodeURIComponent(handle)}`
  const outcome = await ask(route, { parameters: { from, limit, trace: 'true' }, signal }).catch(Problem.of)
  const problem = outcome instanceof Problem ? outcome : undefined
  if (problem && ![404, 503].includes(problem.details.status)) throw problem
  const { addresses = [], visited = [], unreachable = [] } = problem?.details ?? outcome
  const known = await ask(`${route}/records`, { parameters: { partial: 'true' }, signal }).catch(Problem.of)
  const keepers = addresses.map((/** @type {Address} */ address) => address.stored_at)
  return { question, addresses, unreachable, problem, known, steps: stepsOf(visited, keepers) }
}

/** @type {import('./main.js').ViewMaker} */
export function lookup (cluster, signal) {
  const [map, diagram] = [new WorldMap(signal), new Diagram(signal)]
  const handle = field('Handle', { required: true, placeholder: 'An object’s name' })
  const from = field('From', { placeholder: 'Your own leaf' })
  const limit = html('input', { type: 'number', min: 1, value: 1, required: true })
  const [answer, records] = [html('div', { 'aria-live': 'polite' }), html('div')]
  const submit = html('button', { class: 'primary' }, 'Look up')
  /** @type {Result[]} The latest answers to one question, oldest first. */
  let results = []
  const next = latestOnly(signal)
  const details = card('Answer', null, answer)

  const question = () => ({ handle: handle.input.value.trim(), from: from.input.value.trim(), limit: limit.value })
  const repeats = () => JSON.stringify(results.at(-1)?.question) === JSON.stringify(question())
  const relabel = () => show(submit, repeats() ? 'Ask again' : 'Look up')
  const fill = (/** @type {Question} */ given) => {
    [handle.input.value, from.input.value, limit.value] = [given.handle, given.from, given.limit]
  }

  async function run () {
    const mine = next()
    const earlier = repeats() ? results.slice(1 - KEPT_RESULTS) : []
    if (earlier.length === 0) {
      results = []
      show(answer, empty('Asking…'))
      refresh()
    }
    const outcome = await trace(question(), mine).catch(Problem.of)
    if (mine.aborted) return
    results = outcome instanceof Problem ? [] : [...earlier, outcome]
    show(answer, outcome instanceof Problem ? failure(outcome) : explain(outcome, results))
    relabel()
    refresh()
  }

  function askAnew () {
    remember('lookup', question())
    run().then(() => reveal(details))
  }

  function refresh () {
    const result = results.at(-1)
    show(records, result ? recordTable(result.known) : empty('Each node that knows of the object will be listed here.'))
    draw(cluster.tree, result, diagram, map)
  }

  from.suggest(cluster.tree.root.leaves.map((leaf) => leaf.name))
  ask('objects', { signal }).then(({ objects }) =>
    handle.suggest(/** @type {import('./api.js').Listed[]} */ (objects).map((object) => object.handle)), Problem.of)
  const examples = cluster.status.demo && html('div', { class: 'examples' }, 'Try',
    DEMO_QUESTIONS.map(([label, example]) => button(label, () => {
      fill(example)
      askAnew()
    }, 'chip')))
  const controls = form(askAnew,
    html('div', { class: 'fields' }, handle.element, from.element, html('label', { class: 'narrow' }, 'Addresses', limit), submit), examples)
  controls.className = 'card padded'
  controls.addEventListener('input', relabel)

  const key = legend([['path', 'moving'], ['cached reference', 'cache'], ['contact record', 'ring'], ['keeps the address', 'good']])
  const element = html('div', { class: 'stack' },
    heading('Lookup', 'A lookup climbs from its leaf until a node knows the object, then follows pointers down. Nodes remember where it ended.'),
    controls,
    html('div', { class: 'columns wide-left' },
      html('div', { class: 'stack' }, card('Path', key, diagram.element), card('Contact records', 'a node with a short history of moves keeps the address itself', records)),
      html('div', { class: 'stack first-on-phone' }, details, card('Map', null, map.element))))
  return {
    element,
    refresh,
    go (state) {
      const usual = cluster.status.demo && !state.has('handle') ? DEMO_QUESTIONS[0][1] : { handle: '', from: '' }
      fill({ handle: state.get('handle') ?? usual.handle, from: state.get('from') ?? usual.from, limit: state.get('limit') ?? '1' })
      next()
      results = []
      show(answer, empty('Name an object and press Look up. Then ask again, and see the path shrink.'))
      relabel()
      refresh()
      if (state.get('handle')) run()
    }
  }
}

/**
 * @param {import('./tree.js').Tree} tree
 * @param {Result | undefined} result
 * @param {Diagram} diagram
 * @param {WorldMap} map
 */
function draw (tree, result, diagram, map) {
  const { steps = [], addresses = [], known } = result ?? {}
  const knowing = tree.all(!known || known instanceof Problem ? [] : known.records.map((record) => record.domain))
  const keepers = tree.all(addresses.map((address) => address.stored_at))
  const found = tree.all(addresses.map((address) => address.domain))
  const visited = tree.all(steps.map((step) => step.domain))
  const needed = new Set([...visited, ...found].flatMap(ancestry))
  const open = result ? new Set([tree.root, ...[...needed].flatMap((domain) => domain.parent ?? [])]) : openLevels(tree.root, 12)
  const tone = (/** @type {import('./tree.js').Domain} */ domain) =>
    keepers.includes(domain) ? 'keeper' : knowing.includes(domain) ? 'knowing' : needed.has(domain) || !result ? '' : 'faint'
  diagram.draw({ root: tree.root, open, needed, tone, steps, fan: result ? 6 : 24, row: 28 })
  const [start] = visited
  map.draw({
    leaves: tree.root.leaves,
    framed: found.length > 0 ? [...found, ...start?.leaves ?? []] : tree.root.leaves,
    tone: (leaf) => found.includes(leaf) ? 'chosen' : leaf === start ? 'moving' : 'faint',
    lines: start ? found.map((leaf) => [start, leaf]) : []
  })
}

/**
 * @param {Result} result
 * @param {Result[]} results
 */
function explain ({ question, addresses, unreachable, problem, steps }, results) {
  const longest = Math.max(...results.map((each) => each.steps.length))
  const usedCache = (/** @type {Result} */ each) => each.steps.some((step) => step.kind === 'hit')
  return html('div', { class: 'padded answer' },
    problem
      ? whyNone(question.handle, problem.details)
      : unreachable.length > 0 && notice('warn', `There may be nearer addresses: ${some(unreachable.map(short))} did not answer.`),
    addresses.slice(0, MAX_ROWS).map(({ address, domain, stored_at: keeper, age }) => html('div', { class: 'address' },
      code(address),
      html('p', { class: 'muted' }, `in ${short(domain)} for ${duration(age)} `, keeper !== domain && tag(`stable location: ${short(keeper)}`, 'good')),
      keeper !== domain && html('p', {}, `It moves often within ${short(keeper)}, so that node keeps its address, and lookups that remember the node stay right.`))),
    addresses.length > MAX_ROWS && html('p', { class: 'muted' }, `Only ${MAX_ROWS} of the ${addresses.length} addresses are shown.`),
    steps.length > 0 && html('div', { class: 'asks' }, results.map((each, index) => [
      html('span', { class: 'muted' }, index === results.length - 1 ? 'This time' : 'Before'),
      bar([[each.steps.length, usedCache(each) ? 'cache' : 'moving']], longest),
      html('b', {}, count(each.steps.length, 'node'))
    ])),
    html('ol', { class: 'steps' }, steps.slice(0, MAX_ROWS).map(({ domain, kind }) =>
      html('li', {}, html('span', { title: domain }, short(domain)), tag(STEP_NAMES[kind], { hit: 'cache', miss: 'warn' }[String(kind)])))),
    steps.length > MAX_ROWS && html('p', { class: 'muted' }, `Only the first ${MAX_ROWS} steps are shown.`))
}

/**
 * @param {string} handle
 * @param {import('./api.js').Details} details
 */
function whyNone (handle, { status, unhealthy, unreachable = [], detail }) {
  if (status === 503) {
    return notice('bad', 'It is not known where ', code(handle), ' is: ', unreachable.length > 0 ? `${some(unreachable.map(short))} did not answer.` : detail)
  }
  return unhealthy
    ? notice('bad', code(handle), ` has ${count(unhealthy, 'address', 'addresses')}, but none is healthy. `, html('a', { href: link('services', { search: handle, handle }) }, 'See why'))
    : notice('warn', code(handle), ' has no address anywhere. Check its spelling, or add one with ', code('worldtree insert'), '.')
}

/** @param {Result['known']} known */
function recordTable (known) {
  if (known instanceof Problem) return known.details.status === 404 ? empty('No node has a record of this object.') : failure(known)
  const { records, unreachable } = known
  const rows = records.flatMap(({ domain, history, fields }) => fields.map(({ subdomain, pointer, addresses }, index) => [
    index === 0 && html('b', { title: domain }, short(domain)),
    subdomain === domain ? '' : short(subdomain),
    pointer
      ? html('span', { class: 'muted' }, 'forwarding pointer')
      : addresses.map(({ address, disabled }) => html('div', {}, code(address), ' ', disabled && tag('disabled', 'warn'))),
    index === 0 && history !== undefined && duration(history)
  ]))
  return [
    leftOut(unreachable),
    table(['Node', 'For', 'Holds', '>History'], rows.slice(0, MAX_ROWS)),
    rows.length > MAX_ROWS && empty(code('worldtree records'), ` lists all ${rows.length} fields.`)
  ]
}
