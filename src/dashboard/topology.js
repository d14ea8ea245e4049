// The Topology view: the revisions of the file, and what each changed.

import { Problem, ask, latestOnly, read } from './api.js'
import { html, reveal, show } from './dom.js'
import { count, some } from './format.js'
import { link } from './route.js'
import { card, code, empty, failure, heading, notice, pick, sentence, table, tag } from './widgets.js'

/** @typedef {{number: number, revision: string, host: string, time?: string, lost: boolean, changes?: string[]}} Revision */

const MAX_CHANGES = 200
const MAX_TEXT = 200_000

/** @type {import('./main.js').ViewMaker} */
export function topology (cluster, signal) {
  const [behind, list, changes, text] = [html('div'), html('div', { class: 'choices' }), html('div'), html('div')]
  const details = card('Changes', 'of the selected revision', changes)
  const next = latestOnly(signal)
  let [wanted, present] = ['', '']

  async function load () {
    const signal = next()
    present = cluster.status.revision
    for (const part of [changes, text]) show(part, empty('Loading…'))
    const history = await ask('topology/history', { signal }).catch(Problem.of)
    if (signal.aborted) return
    if (history instanceof Problem) return fail(history, [list, changes, text])
    const revisions = /** @type {Revision[]} */ (history.revisions)
    const chosen = wanted ? revisions.find((each) => each.revision === wanted) : revisions[0]
    show(list, revisionTable(revisions, chosen))
    if (!chosen) return [changes, text].forEach((part) => show(part, empty(`This host does not keep a revision ${wanted}.`)))
    show(changes, changesOf(chosen, chosen === revisions[0]))
    const file = await read('topology', { parameters: { revision: chosen.revision }, signal }).catch(Problem.of)
    if (signal.aborted) return
    if (file instanceof Problem) return fail(file, [text])
    show(text, html('pre', { class: 'xml scroll', tabindex: 0 }, file.text.slice(0, MAX_TEXT)),
      file.text.length > MAX_TEXT && empty('Only the start is shown. ', code('worldtree topology show'), ' prints everything.'))
  }

  /**
   * @param {Problem} problem
   * @param {Element[]} parts
   */
  function fail (problem, parts) {
    present = ''
    parts.forEach((part) => show(part, failure(problem)))
  }

  function refresh () {
    const late = cluster.status.hosts.filter((host) => host.file_behind).map((host) => host.name)
    show(behind, late.length > 0 && notice('warn', `The file on ${some(late)} lacks the latest edits. Run `, code('worldtree topology pull'), ' there before you edit it.'))
    behind.hidden = late.length === 0
    if (!cluster.isLost && present !== cluster.status.revision) load()
  }

  return {
    element: html('div', { class: 'stack' },
      heading('Topology', 'A file that is saved on any host becomes the next revision of the whole cluster.'),
      behind,
      html('div', { class: 'columns wide-right' }, card('Revisions', null, list), html('div', { class: 'stack' }, details, card('Text', null, text)))),
    refresh,
    go (state, isPick) {
      wanted = state.get('revision') ?? ''
      load()
      refresh()
      if (isPick) reveal(details)
    }
  }
}

/**
 * @param {Revision[]} revisions
 * @param {Revision | undefined} chosen
 */
const revisionTable = (revisions, chosen) => table(['Revision', 'Saved', 'On'], revisions.map((each, index) => [
  [pick(link('topology', { revision: each.revision }), each.number, each === chosen), ' ', index === 0 && tag('in force', 'good'), each.lost && tag('lost', 'warn')],
  each.time && new Date(each.time).toLocaleString('en-GB', { dateStyle: 'medium', timeStyle: 'medium' }),
  each.host
]))

/**
 * @param {Revision} revision
 * @param {boolean} isPresent
 */
function changesOf ({ number, revision, lost, changes }, isPresent) {
  const first = number === 1 ? 'This is the file of the first start.' : 'The revision before this one is no longer kept.'
  return html('div', { class: 'padded' },
    html('h3', {}, `Revision ${number}`, changes && `: ${count(changes.length, 'change')}`),
    lost && notice('warn', 'Another edit was saved at the same time, and won.'),
    changes ? html('ul', { class: 'changes' }, changes.slice(0, MAX_CHANGES).map((change) => html('li', {}, sentence(` ${change}`)))) : html('p', {}, first),
    changes && changes.length > MAX_CHANGES && html('p', {}, code('worldtree topology history'), ' lists all.'),
    !isPresent && html('p', { class: 'muted' }, 'To go back to it: ', code(`worldtree topology rollback ${revision}`)))
}
