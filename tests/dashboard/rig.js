// Starts real hosts and a real browser, and fails a test whose page complains.

import assert from 'node:assert/strict'
import { execFile, execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { get } from 'node:http'
import { tmpdir } from 'node:os'
import { delimiter, join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { chromium } from 'playwright-core'
import puppeteer from 'puppeteer-core'
import { freeAddress } from '../ports.js'

/** @typedef {import('playwright-core').Page} Page */

/** How long a test waits for what should happen at once. Only a failing test waits it out. */
export const PATIENCE_MS = 90_000

const PROGRAM = resolve(process.env.WORLDTREE ?? fileURLToPath(new URL('../../target/debug/worldtree', import.meta.url)))

/**
 * @param {string} what
 * @param {() => Promise<unknown> | unknown} probe
 */
export async function eventually (what, probe) {
  const deadline = Date.now() + PATIENCE_MS
  while (!await probe()) {
    assert.ok(Date.now() < deadline, `gave up waiting until ${what}`)
    await sleep(100)
  }
}

/** A temporary folder, and the processes that run in it. */
export class World {
  folder = mkdtempSync(join(tmpdir(), 'worldtree-dashboard-'))
  /** @type {import('node:child_process').ChildProcess[]} */
  #children = []

  /**
   * @param {string} api
   * @param {string} [topology]
   */
  constructor (api, topology) {
    this.url = `http://${api}`
    this.environment = { ...process.env, WORLDTREE_SERVER: this.url, WORLDTREE_TOKEN: undefined, TMPDIR: this.folder }
    if (topology) this.write('topology.yaml', topology)
  }

  static async demo () {
    const [api, web] = [await freeAddress(), await freeAddress()]
    const world = new World(api)
    const demo = world.spawn('demo', '--api', api, '--web', web)
    let printed = ''
    demo.stdout.on('data', (text) => { printed += text })
    await eventually('the demo is ready', () => {
      assert.equal(demo.exitCode, null, 'the demo ended')
      return printed.includes('Ctrl-C stops')
    })
    return Object.assign(world, { web })
  }

  /**
   * @param {string} name
   * @param {string} content
   */
  write (name, content) {
    writeFileSync(join(this.folder, name), content)
  }

  /** @param {string[]} args */
  spawn (...args) {
    return this.start(PROGRAM, args, { WORLDTREE_LOG: 'error' })
  }

  /**
   * Runs any program until the world ends.
   * @param {string} program
   * @param {string[]} args
   */
  start (program, args, variables = {}) {
    const env = { ...this.environment, ...variables }
    const child = spawn(program, args, { cwd: this.folder, env, stdio: ['ignore', 'pipe', 'inherit'] })
    this.#children.push(child)
    return child
  }

  /**
   * Writes NAME.crt and NAME.key.
   * @param {string} name
   * @param {string} subject Such as `DNS:localhost`.
   */
  selfSign (name, subject) {
    const options = `-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=${name} -keyout ${name}.key -out ${name}.crt`
    const extensions = `-addext subjectAltName=${subject} -addext basicConstraints=CA:FALSE`
    execFileSync('openssl', `req -x509 ${options} ${extensions}`.split(' '), { cwd: this.folder, stdio: 'pipe' })
  }

  /** @param {string[]} args */
  async command (...args) {
    return (await promisify(execFile)(PROGRAM, args, { cwd: this.folder, env: this.environment })).stdout
  }

  ready () {
    return eventually('the host is ready', () => fetch(`${this.url}/readyz`).then((answer) => answer.ok, () => false))
  }

  async end () {
    await Promise.all(this.#children.map(kill))
    rmSync(this.folder, { recursive: true, force: true })
  }
}

/** @param {import('node:child_process').ChildProcess} child */
export async function kill (child) {
  if (child.kill('SIGKILL')) await once(child, 'exit')
}

/** @param {string} program */
const onPath = (program) => (process.env.PATH ?? '').split(delimiter).map((folder) => join(folder, program)).find(existsSync)

/** Playwright drives only its own build of Firefox. */
export function launchFirefox () {
  const executablePath = process.env.FIREFOX ?? onPath('firefox-esr')
  assert.ok(executablePath, 'install firefox-esr, or name a browser in FIREFOX')
  return puppeteer.launch({ browser: 'firefox', executablePath, timeout: PATIENCE_MS })
}

/** @param {string[]} flags */
export function launch (...flags) {
  const executablePath = process.env.CHROMIUM ?? onPath('chromium')
  assert.ok(executablePath, 'install chromium, or name a browser in CHROMIUM')
  const args = ['--disable-gpu', '--disable-quic', '--no-first-run', '--disable-background-networking', '--disable-component-update', '--disable-sync']
  return chromium.launch({ executablePath, args: [...args, ...flags] })
}

/**
 * Opens a page for `use`, and then demands that it had no errors and asked no other server.
 * @param {import('playwright-core').Browser} browser
 * @param {string} url
 * @param {import('playwright-core').BrowserContextOptions & {refusals?: RegExp}} options
 *   The browser logs every failed request. `refusals` matches those that the test brings about.
 * @param {(page: Page) => Promise<void>} use
 */
export async function visit (browser, url, { refusals, ...options }, use) {
  const context = await browser.newContext({ viewport: { width: 1280, height: 860 }, ...options })
  context.setDefaultTimeout(PATIENCE_MS)
  const page = await context.newPage()
  /** @type {string[]} */
  const complaints = []
  page.on('pageerror', (error) => complaints.push(error.stack ?? error.message))
  page.on('request', (request) => request.url().startsWith(`${new URL(url).origin}/`) || complaints.push(request.url()))
  page.on('console', (message) => {
    const isExpected = message.text().startsWith('Failed to load resource') && refusals?.test(message.text())
    if (message.type() === 'error' && !isExpected) complaints.push(`${message.text()} (${message.location().url})`)
  })
  try {
    await page.goto(url)
    await use(page)
  } catch (error) {
    console.error(`The page said: ${await page.locator('body').innerText()}`.slice(0, 4000))
    throw error
  } finally {
    await context.close()
    assert.deepEqual(complaints, [])
  }
}

/**
 * @param {Page} page
 * @param {string} name
 */
export const card = (page, name) => page.getByRole('region', { name, exact: true })

/**
 * Waits until a part of the page shows this.
 * @param {import('playwright-core').Locator} part
 * @param {string | RegExp} hasText
 */
export const shows = (part, hasText) => part.filter({ hasText }).first().waitFor()

/** @type {(page: Page, name: string) => Promise<void>} */
export const press = (page, name) => page.getByRole('button', { name, exact: true }).click()

/** @type {(page: Page, name: string) => Promise<void>} */
export const openView = (page, name) => page.getByRole('navigation', { name: 'Views' }).getByRole('link', { name }).click()

/** @type {(page: Page, query: string) => Promise<void>} */
export async function run (page, query) {
  await page.getByLabel('Query').fill(query)
  await page.keyboard.press('Control+Enter')
}

/**
 * A GET of a site at one `web` address. Gives its `Cache-Status`.
 * @param {string} web
 * @param {string} host
 * @param {string} path
 */
export async function readAt (web, host, path) {
  const [response] = await once(get(`http://${web}${path}`, { headers: { host } }), 'response')
  await once(response.resume(), 'end')
  return response.headers['cache-status']
}

/** Each view of the demo, and what it has once it is loaded. */
export const VIEWS = {
  world: '.node',
  'services?handle=shop': '.folding td',
  'lookup?handle=mirror&from=perth&limit=3': '.steps',
  registry: '.results td',
  documents: '.costs',
  topology: 'pre.xml'
}
