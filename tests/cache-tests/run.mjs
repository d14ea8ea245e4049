// @ts-check
// Runs the npm package http-cache-tests against an `origin` site, through a primary and through a secondary.
//
// Usage: node tests/cache-tests/run.mjs WORLDTREE SUITE
// WORLDTREE is the program, and SUITE the folder of the installed package.

import { fork, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import http from 'node:http'
import { createRequire } from 'node:module'
import net from 'node:net'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath, pathToFileURL } from 'node:url'

/** @typedef {{id: string, kind?: string, browser_only?: boolean, depends_on?: string[]}} Test */
/** @typedef {Record<string, true | string[]>} Results */

const LEAST = { required: 140, optimal: 70 }
// Several cases count on a second or two, so a busy machine can fail one by itself. Those are run again.
const ATTEMPTS = 3
const [program, suite] = process.argv.slice(2, 4).map((path) => resolve(path))

/** @param {string} file */
const load = (file) => import(pathToFileURL(join(suite, file)).href)
/** @type {Test[]} */
const tests = (await load('tests/index.mjs')).default
  .flatMap((/** @type {{tests: Test[]}} */ group) => group.tests)
  .filter((/** @type {Test} */ test) => !test.browser_only)

/** @param {net.Server} server */
async function listen (server) {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return `127.0.0.1:${/** @type {net.AddressInfo} */ (server.address()).port}`
}

/** The suite's own server listens on every address, so its handlers are put behind one that does not. */
async function startOrigin () {
  /** @type {Record<string, Function>} */
  const handlers = {}
  for (const name of ['config', 'state', 'test']) handlers[name] = (await load(`server/handle-${name}.mjs`)).default
  return listen(http.createServer((request, response) => {
    const [, name, ...segments] = new URL(request.url ?? '/', 'http://localhost').pathname.split('/')
    if (Object.hasOwn(handlers, name)) handlers[name](segments, request, response)
    else response.writeHead(404).end()
  }))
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
 * @param {string[]} ids
 * @returns {Promise<Results>}
 */
async function runCases (web, ids) {
  const client = fork(fileURLToPath(import.meta.url), [program, suite, web, ...ids], { timeout: 300_000 })
  const [results] = await Promise.race([once(client, 'message'), once(client, 'close')])
  client.kill()
  if (results === null || typeof results !== 'object') throw new Error('the suite did not finish')
  return results
}

/**
 * @param {string} role
 * @param {string} web
 */
async function judge (role, web) {
  const list = readFileSync(new URL('known-failures.txt', import.meta.url), 'utf8')
  const known = new Set(list.split('\n').filter((line) => /^\w/.test(line)))
  const byId = new Map(tests.map((test) => [test.id, test]))
  /** @type {Results} */
  const results = {}
  /** @type {(id: string) => boolean} */
  const passes = (id) => results[id] === true && (byId.get(id)?.depends_on ?? []).every(passes)
  /** @param {string} kind */
  const ofKind = (kind) => tests.filter((test) => (test.kind ?? 'required') === kind).map((test) => test.id)
  const counted = Object.keys(LEAST).flatMap(ofKind)
  const surprises = () => counted.filter((id) => passes(id) === known.has(id))

  let ids = [...byId.keys()]
  for (let attempt = 0; attempt < ATTEMPTS && ids.length > 0; attempt++) {
    if (attempt > 0) console.log(`${role}: running again: ${ids.join(' ')}`)
    Object.assign(results, await runCases(web, ids))
    ids = [...new Set(surprises().flatMap((id) => [id, ...(byId.get(id)?.depends_on ?? [])]))]
  }
  for (const id of surprises()) console.log(`${role}: ${id} ${known.has(id) ? 'passes, but is listed as failing' : `fails: ${results[id]}`}`)
  let good = surprises().length === 0
  for (const [kind, least] of Object.entries(LEAST)) {
    const passed = ofKind(kind).filter(passes).length
    console.log(`${role}: ${passed} of ${ofKind(kind).length} ${kind} tests pass`)
    good &&= passed >= least
  }
  return good
}

async function main () {
  const probes = Array.from({ length: 6 }, () => net.createServer())
  const [origin, ...addresses] = await Promise.all([startOrigin(), ...probes.map(listen)])
  await Promise.all(probes.map((probe) => once(probe.close(), 'close')))
  const hosts = ['primary', 'secondary'].map((name, index) => {
    const [api, mesh, web] = addresses.slice(3 * index)
    return { name, api, mesh, web }
  })
  const folder = mkdtempSync(join(tmpdir(), 'worldtree-cache-tests-'))
  writeFileSync(join(folder, 'topology.yaml'), JSON.stringify({
    version: 1,
    hosts: Object.fromEntries(hosts.map(({ name, ...listeners }) => [name, listeners])),
    tree: { world: { children: { london: { hosts: ['primary'] }, paris: { hosts: ['secondary'] } } } },
    sites: { 'cache.test': { primary: 'london', origin: `http://${origin}`, secondaries: { paris: { disk: '1GiB' } } } }
  }))
  const processes = hosts.map(({ name }) => spawn(program, ['run', 'topology.yaml', '--host', name], { cwd: folder, stdio: 'ignore' }))
  const ended = Promise.all(processes.map((host) => once(host, 'close')))
  try {
    for (const { api } of hosts) await untilInTouch(api)
    let good = true
    for (const { name, web } of hosts) good = await judge(name, web) && good
    return good
  } finally {
    for (const host of processes) host.kill('SIGKILL')
    await ended
    rmSync(folder, { recursive: true })
  }
}

if (process.send) {
  const [web, ...ids] = process.argv.slice(4)
  const { runTests, getResults } = await load('client/runner.mjs')
  const nodeFetch = createRequire(join(suite, 'package.json'))('node-fetch')
  await runTests([{ tests: tests.filter((test) => ids.includes(test.id)) }], nodeFetch, false, `http://${web}`)
  process.send(getResults())
} else {
  process.exit(await main() ? 0 : 1)
}
