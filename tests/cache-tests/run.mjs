// @ts-check
// Runs the npm package http-cache-tests against an `origin` site, through a primary and through a secondary,
// under `cache: standard` and under `cache: safe`.
//
// Usage: node tests/cache-tests/run.mjs WORLDTREE SUITE
// WORLDTREE is the program, and SUITE the folder of the installed package.

import { fork, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import http from 'node:http'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { freeAddress } from '../ports.js'
import { fileURLToPath, pathToFileURL } from 'node:url'

/** @typedef {{id: string, kind?: string, browser_only?: boolean, depends_on?: string[]}} Test */
/** @typedef {Record<string, {verdict: true | string[], statuses: string[]}>} Results Each with the `Cache-Status` of its responses. */

// The scores that docs/documents.md gives.
const SCORES = { standard: { required: 141, optimal: 78 }, safe: { required: 141, optimal: 65 } }
const DECLINED = /; detail=(no-lifetime|cookie|set-cookie|authorization)$/
const [program, suite] = process.argv.slice(2, 4).map((path) => resolve(path))

/** @param {string} file */
const load = (file) => import(pathToFileURL(join(suite, file)).href)
/** @type {Test[]} */
const tests = (await load('tests/index.mjs')).default
  .flatMap((/** @type {{tests: Test[]}} */ group) => group.tests)
  .filter((/** @type {Test} */ test) => !test.browser_only)

/** The suite's own server listens on every address, so its handlers are put behind one that does not. */
async function startOrigin () {
  /** @type {Record<string, Function>} */
  const handlers = {}
  for (const name of ['config', 'state', 'test']) handlers[name] = (await load(`server/handle-${name}.mjs`)).default
  const server = http.createServer((request, response) => {
    const [, name, ...segments] = new URL(request.url ?? '/', 'http://localhost').pathname.split('/')
    if (Object.hasOwn(handlers, name)) handlers[name](segments, request, response)
    else response.writeHead(404).end()
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return `127.0.0.1:${/** @type {import('node:net').AddressInfo} */ (server.address()).port}`
}

/** @param {string} api */
async function untilInTouch (api) {
  for (let tries = 0; tries < 600; tries++) {
    const status = await fetch(`http://${api}/api/v1/status`).then((response) => response.json()).catch(() => null)
    if (status?.ready && status.sites.every((/** @type {{in_touch: boolean}} */ site) => site.in_touch)) return
    await sleep(100)
  }
  throw new Error(`${api} did not become ready`)
}

/**
 * The suite keeps its results in a module and edits its cases as it goes, so each run is a process of its own.
 * @param {string} web
 * @returns {Promise<Results>}
 */
async function runCases (web) {
  const client = fork(fileURLToPath(import.meta.url), [program, suite, web], { timeout: 300_000 })
  const [results] = await Promise.race([once(client, 'message'), once(client, 'close')])
  client.kill()
  if (results === null || typeof results !== 'object') throw new Error('the suite did not finish')
  return results
}

/**
 * Several cases count on a request taking well under a second. So a case starts only while no other has a request
 * under way, where the suite's own runner starts a hundred at once. Their pauses still overlap.
 * @param {string} web
 * @returns {Promise<Results>}
 */
async function runInTurn (web) {
  const config = await load('client/config.mjs')
  const { makeCacheTest, testResults, testUUIDs } = await load('client/test.mjs')
  const nodeFetch = createRequire(join(suite, 'package.json'))('node-fetch')
  /** @type {{url: string, status: string}[]} */
  const seen = []
  let underWay = 0
  config.setBaseUrl(`http://${web}`)
  config.setUseBrowserCache(false)
  config.setFetch(async (/** @type {string} */ url, /** @type {object} */ init) => {
    underWay++
    const response = await nodeFetch(url, init).finally(() => underWay--)
    seen.push({ url, status: response.headers.get('cache-status') ?? '' })
    return response
  })
  const running = []
  for (const test of tests) {
    running.push(makeCacheTest(test))
    for (let quiet = 0; quiet < 2; quiet = underWay > 0 ? 0 : quiet + 1) await sleep(1)
  }
  await Promise.all(running)
  /** @param {string} id */
  const statuses = (id) => seen.filter(({ url }) => url.includes(`/test/${testUUIDs[id]}`)).map(({ status }) => status)
  return Object.fromEntries(tests.map(({ id }) => [id, { verdict: testResults[id], statuses: statuses(id) }]))
}

/**
 * The cases that fail among this one and those that it depends on.
 * @param {Results} results
 * @param {string} id
 * @returns {string[]}
 */
function failing (results, id) {
  const needed = tests.find((test) => test.id === id)?.depends_on ?? []
  return [...results[id].verdict === true ? [] : [id], ...needed.flatMap((other) => failing(results, other))]
}

/**
 * Prints the scores, and returns what is wrong.
 * @param {string} role
 * @param {{standard: Results, safe: Results}} runs
 */
function judge (role, runs) {
  const list = readFileSync(new URL('known-failures.txt', import.meta.url), 'utf8')
  const known = new Set(list.split('\n').filter((line) => /^\w/.test(line)))
  /** @param {string} id */
  const isDeclined = (id) => runs.safe[id].statuses.some((status, index) =>
    DECLINED.test(status) && /stored|fwd-status=304/.test(runs.standard[id].statuses[index] ?? ''))
  const faults = []
  for (const kind of /** @type {const} */ (['required', 'optimal'])) {
    const ids = tests.filter((test) => (test.kind ?? 'required') === kind).map((test) => test.id)
    for (const id of ids) {
      const [standard, safe] = [failing(runs.standard, id), failing(runs.safe, id)]
      if (known.has(id)) {
        if (standard.length === 0) faults.push(`${id} passes, but is listed as failing`)
        continue
      }
      for (const cause of standard) faults.push(`standard: ${id} fails at ${cause}: ${runs.standard[cause].verdict}`)
      for (const cause of safe.filter((cause) => !isDeclined(cause))) {
        faults.push(`safe: ${id} fails at ${cause}, which declined nothing that standard stores: ${runs.safe[cause].verdict}`)
      }
    }
    for (const cache of /** @type {const} */ (['standard', 'safe'])) {
      const passed = ids.filter((id) => failing(runs[cache], id).length === 0).length
      console.log(`${role}, ${cache}: ${passed} of ${ids.length} ${kind} tests pass`)
      if (passed !== SCORES[cache][kind]) faults.push(`${cache}: the manual says that ${SCORES[cache][kind]} ${kind} tests pass`)
    }
  }
  return faults.map((fault) => `${role}: ${fault}`)
}

/**
 * The results through the primary, and through the secondary.
 * @param {string} cache
 */
async function runUnder (cache) {
  const [origin, ...addresses] = await Promise.all([startOrigin(), ...Array.from({ length: 6 }, freeAddress)])
  const hosts = ['primary', 'secondary'].map((name, index) => {
    const [api, mesh, web] = addresses.slice(3 * index)
    return { name, api, mesh, web }
  })
  const folder = mkdtempSync(join(tmpdir(), 'worldtree-cache-tests-'))
  writeFileSync(join(folder, 'topology.yaml'), JSON.stringify({
    version: 1,
    hosts: Object.fromEntries(hosts.map(({ name, ...listeners }) => [name, listeners])),
    tree: { world: { children: { london: { hosts: ['primary'] }, paris: { hosts: ['secondary'] } } } },
    sites: { 'cache.test': { primary: 'london', origin: `http://${origin}`, cache, secondaries: { paris: { disk: '1GiB' } } } }
  }))
  const processes = hosts.map(({ name }) => spawn(program, ['run', 'topology.yaml', '--host', name], { cwd: folder, stdio: 'ignore' }))
  const ended = Promise.all(processes.map((host) => once(host, 'close')))
  try {
    for (const { api } of hosts) await untilInTouch(api)
    return { primary: await runCases(hosts[0].web), secondary: await runCases(hosts[1].web) }
  } finally {
    for (const host of processes) host.kill('SIGKILL')
    await ended
    rmSync(folder, { recursive: true })
  }
}

if (process.send) {
  process.send(await runInTurn(process.argv[4]))
} else {
  const [standard, safe] = [await runUnder('standard'), await runUnder('safe')]
  const faults = /** @type {const} */ (['primary', 'secondary']).flatMap((role) => judge(role, { standard: standard[role], safe: safe[role] }))
  for (const fault of faults) console.log(fault)
  process.exit(faults.length === 0 ? 0 : 1)
}
