// The Registry view: a console that runs a query once, or follows its result.

import { Problem, latestOnly, now, parseJson, read, reconnecting, repeat, watch } from './api.js'
import { html, reveal, show } from './dom.js'
import { Editor } from './editor.js'
import { clock, count } from './format.js'
import { asTable, asXml, tupleOf } from './results.js'
import { remember } from './route.js'
import { Steady } from './steady.js'
import { PAUSED, inTurn } from './turns.js'
import { button, card, code, empty, field, form, heading, leftOut, notice, sentence, toggle } from './widgets.js'

/** @typedef {{items: unknown[], unreachable: string[]}} Result */

/** The first example gathers every tuple. In a cluster with more, opening the view should not cost that. */
const MAX_TUPLES_UNASKED = 5000

const EXAMPLES = Object.entries({
  Tuples: '(: All tuples, the nearest first, with their state and time left :)\n/tupleset/tuple',
  'Count by type': `for $tuple in /tupleset/tuple
group by $type := string($tuple/@type)
order by count($tuple) descending
return <type name="{$type}" tuples="{count($tuple)}"/>`,
  Hosts: `for $host in /tupleset/tuple[@type = "worldtree:host"]/content/host
return <host>{$host/(@name, @version, @cpus), attribute load {$host/load/@one}}</host>`
})

const DEMO_EXAMPLES = Object.entries({
  'Least loaded': `for $load in /tupleset/tuple[@type = "load"]/content/load
order by number($load/@cpu)
return $load`,
  'Nearest storage': `for $tuple in /tupleset/tuple[content/service/@kind = "storage"]
return <storage link="{$tuple/@link}" km="{round(wt:distance($tuple/@domain))}">{
  $tuple/content/service/@terabytes
}</storage>`,
  'Ask the location service': 'wt:lookup("plane")'
})

/** The queries that the reader has run in this tab. A query can make the registry contact providers, so any other waits for Run. */
const trusted = new Set()
/** What the reader had typed when an example took its place. */
let draft = ''

/** @type {import('./main.js').ViewMaker} */
export function registry (cluster, signal) {
  const editor = new Editor()
  const scope = field('Scope', { placeholder: cluster.tree.root.name })
  const from = field('Nearest to', { placeholder: 'Your own leaf' })
  const live = toggle('Live', cluster.status.demo)
  const [error, remark, output, tally] = [html('div', { role: 'alert' }), html('div'), new Steady('results'), html('span')]
  const formats = ['Table', 'XML'].map((name) => html('input', { type: 'radio', name: 'format', value: name, checked: name === 'Table' }))
  const all = [...EXAMPLES, ...cluster.status.demo ? DEMO_EXAMPLES : []]
  const next = latestOnly(signal)
  /** @type {Result & {time: number} | undefined} */
  let result
  let following = false
  /** The key of the tuple that is shown by itself. */
  let opened = ''
  const question = () => ({ query: editor.input.value, scope: scope.input.value.trim(), from: from.input.value.trim() })
  const example = () => code(`echo '{"load": 0.7}' | worldtree publish - --link urn:first --in ${cluster.tree.root.leaves[0].name}`)

  /** @param {Result} shown */
  function body ({ items }) {
    if (items.length === 0) return empty(html('p', {}, 'Nothing matches. Widen the query or its scope, or add a tuple:'), example())
    const isBare = editor.input.value === EXAMPLES[0][1] && items.every((item) => String(item).includes(' type="worldtree:host"'))
    return [
      ...formats[0].checked ? asTable(items, now()) : asXml(items),
      isBare && empty(html('p', {}, 'Only the hosts have published so far. Add a tuple of your own:'), example())
    ]
  }

  /** @param {boolean} [isNews] */
  function draw (isNews) {
    show(tally, result && `${count(result.items.length, 'item')}, ${following ? 'live' : `as of ${clock(result.time)}`}`)
    const tuple = result && opened && tupleOf(result.items, opened)
    single.hidden = !opened
    show(whole, tuple ? asXml([tuple]) : empty('This tuple is no longer in the result.'))
    if (result && isNews) output.refresh(body(result))
    else if (result) output.show(body(result))
  }

  /**
   * @param {Result | Problem} outcome
   * @param {string} query
   */
  function take (outcome, query) {
    const details = outcome instanceof Problem ? outcome.details : undefined
    if (editor.input.value === query) editor.mark(details?.line, details?.column)
    show(error, details && notice('bad',
      html('b', {}, details.line ? `${details.code} at line ${details.line}, column ${details.column}: ` : ''), sentence(details.detail)))
    result = outcome instanceof Problem ? undefined : { ...outcome, time: now() }
    show(remark, leftOut(result?.unreachable))
    if (!result) output.show(empty('No result. The message above says why.'))
    draw(true)
  }

  /** @param {string} note */
  function clear (note) {
    [result, opened] = [undefined, '']
    show(remark)
    output.show(empty(note))
    draw()
  }

  async function run () {
    const [signal, { query, ...parameters }] = [next(), question()]
    const options = { body: query, parameters: { ...parameters, partial: 'true' } }
    trusted.add(query)
    following = live.input.checked
    clear('Running…')
    if (!following) {
      const outcome = await once({ ...options, signal }).catch(Problem.of)
      return signal.aborted || take(outcome, query)
    }
    inTurn(signal, async (signal) => {
      following = true
      for await (const outcome of reconnecting(signal, () => follow({ ...options, signal }))) {
        if (!signal.aborted) take(outcome, query)
      }
    }, () => {
      following = false
      show(remark, notice('warn', PAUSED))
      draw()
    })
  }

  function submit () {
    remember('registry', question())
    run()
    reveal(results)
  }

  /** @param {string} query */
  function replace (query) {
    const typed = editor.input.value
    if (typed.trim() && !all.some(([, text]) => text === typed)) draft = typed
    if (query === draft) draft = ''
    back.hidden = !draft
    editor.set(query)
    submit()
  }

  scope.suggest([...cluster.tree.domains.keys()])
  from.suggest(cluster.tree.root.leaves.map((leaf) => leaf.name))
  const back = button('Back to your query', () => replace(draft), 'chip')
  back.hidden = !draft
  const controls = form(submit,
    html('div', { class: 'examples' }, 'Try', all.map(([label, query]) => button(label, () => replace(query), 'chip')), back),
    editor.element,
    error,
    html('div', { class: 'fields' }, scope.element, from.element, live.element,
      html('button', { class: 'primary', 'aria-keyshortcuts': 'Control+Enter', title: 'Ctrl+Enter' }, 'Run')))
  controls.className = 'card padded'
  editor.input.addEventListener('keydown', (event) => {
    if (event.key === 'Enter' && (event.ctrlKey || event.metaKey)) controls.requestSubmit()
  })
  // So that a query which was typed and never run is still there after another view.
  editor.input.addEventListener('change', () => signal.aborted || remember('registry', question()))
  live.input.addEventListener('change', () => controls.requestSubmit())
  const format = html('span', { class: 'choice', role: 'radiogroup', 'aria-label': 'Format' },
    formats.map((input) => html('label', {}, input, input.value)))
  format.addEventListener('change', () => draw())

  /** @param {string} key */
  function open (key) {
    opened = key
    draw()
    if (key) reveal(single)
  }

  const whole = html('div')
  const single = card('Tuple', button('Close', () => open(''), 'quiet'), whole)
  const results = card('Result', [tally, format], remark, output.element)
  output.element.addEventListener('click', ({ target }) => {
    const key = target instanceof Element && target.closest('button')?.value
    if (key) open(key)
  })
  repeat(1000, signal, () => {
    if (output.element.querySelector('button')) draw(true)
  })

  return {
    element: html('div', { class: 'stack' },
      heading('Registry', 'Providers publish tuples, which go unless they are renewed. XQuery reads any subtree as one document, nearest leaf first.'),
      controls, single, results),
    go (state) {
      const { actors, hosts } = cluster.status
      editor.set(state.get('query') ?? EXAMPLES[0][1])
      scope.input.value = state.get('scope') ?? ''
      from.input.value = state.get('from') ?? ''
      if (state.has('query') ? trusted.has(editor.input.value) : actors.tuple * hosts.length <= MAX_TUPLES_UNASKED) return void run()
      next()
      clear('Press Run to run this query.')
    }
  }
}

/**
 * @param {import('./api.js').Options} options
 * @returns {Promise<Result>}
 */
async function once (options) {
  const { text, unreachable } = await read('registry/query', options)
  return { items: parseJson(text), unreachable }
}

/**
 * A watch names the leaves that a result lacks in a problem just before it.
 * @param {import('./api.js').Options} options
 * @returns {AsyncGenerator<Result | Problem>}
 */
async function * follow (options) {
  /** @type {string[]} */
  let unreachable = []
  for await (const event of watch('registry/watch', options)) {
    const missing = event instanceof Problem && event.details.code === 'unreachable' ? event.details.unreachable : undefined
    if (!missing) yield event instanceof Problem ? event : { items: event, unreachable }
    unreachable = missing ?? []
  }
}
