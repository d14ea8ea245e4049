// Django under gunicorn, an application that Vite has built and a WebSocket server are one site. A browser uses
// it through a secondary, with a certificate from Pebble.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { X509Certificate, createHash, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { get } from 'node:https'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { test } from 'node:test'
import { connect } from 'node:tls'
import { fileURLToPath } from 'node:url'
import { build } from 'vite'
import { freeAddress } from '../ports.js'
import { World, eventually, launch, shows, visit } from './rig.js'

const TOOLS = process.env.WORLDTREE_TEST_TOOLS
const beside = (/** @type {string} */ path) => fileURLToPath(new URL(path, import.meta.url))
const portOf = (/** @type {string} */ address) => Number(address.split(':')[1])

/**
 * Starts a CA that asks only the DNS server at `dns`, and gives its root.
 * @param {World} world
 * @param {Record<string, string>} addresses
 */
async function startPebble (world, { acme, management, dns, web }) {
  world.selfSign('pebble', 'IP:127.0.0.1')
  const listeners = { listenAddress: acme, managementListenAddress: management, httpPort: portOf(web), tlsPort: portOf(web) }
  world.write('pebble.json', JSON.stringify({ pebble: { ...listeners, certificate: 'pebble.crt', privateKey: 'pebble.key' } }))
  world.start('pebble', ['-config', 'pebble.json', '-dnsserver', dns], { PEBBLE_VA_NOSLEEP: '1', PEBBLE_WFE_NONCEREJECT: '0' }).stdout.resume()
  let root = ''
  await eventually('Pebble listens', async () => {
    const request = get(`https://${management}/roots/0`, { ca: readFileSync(join(world.folder, 'pebble.crt')) })
    return (root = await once(request, 'response').then(([response]) => text(response), () => ''))
  })
  return root
}

/**
 * Waits until a listener has a certificate for `servername` under `root`, and gives the hash by which Chromium can be told to trust it.
 * @param {string} address
 * @param {string} servername
 * @param {string} root
 */
async function certified (address, servername, root) {
  /** @type {X509Certificate | undefined} */
  let certificate
  await eventually(`${servername} has a certificate`, async () => {
    const socket = connect({ host: '127.0.0.1', port: portOf(address), servername, ca: root })
    certificate = await once(socket, 'secureConnect').then(() => socket.getPeerX509Certificate(), () => undefined)
    socket.destroy()
    return certificate
  })
  assert.ok(certificate instanceof X509Certificate)
  return createHash('sha256').update(certificate.publicKey.export({ type: 'spki', format: 'der' })).digest('base64')
}

test('a real application works through a secondary, over HTTPS', { skip: !TOOLS && 'needs WORLDTREE_TEST_TOOLS' }, async (t) => {
  const free = () => freeAddress()
  const [django, chat, acme, management, dns] = [await free(), await free(), await free(), await free(), await free()]
  const [a, b, c] = await Promise.all([1, 2, 3].map(async () => ({ api: await free(), mesh: await free(), web: await free(), https: await free() })))
  const site = `sites:
  www.test:
    primary: london
    aliases: [alias.test]
    tls: auto
    root: ./dist
    fallback: /index.html
    secondaries: {paris: {standby: true}, rome: {}}
    rules:
      - {path: "/admin/*", origin: {service: django}}
      - {path: "/static/*", root: ./collected}
      - {path: /chat, origin: "http://${chat}"}`
  assert.ok(site.split('\n').length < 15)
  const host = (/** @type {typeof a} */ { api, mesh, web, https }) => `api: '${api}', mesh: '${mesh}', web: {listen: ['${web}'], https: ['${https}']}`
  const world = new World(c.api, `version: 1
hosts: {a: {${host(a)}, dns: '${dns}'}, b: {${host(b)}}, c: {${host(c)}}}
tree: {world: {children: {london: {hosts: [a]}, paris: {hosts: [b]}, rome: {hosts: [c]}}}}
dns: {zone: wt.test}
acme: {agree: true, directory: 'https://${acme}/dir', ca: pebble.crt}
outbound: {allow: ['${django}']}
${site}`)
  t.after(() => world.end())

  const python = `${TOOLS}/python/bin/python`
  world.start(python, ['-B', beside('../clients/websocket_echo.py'), 'serve', chat])
  execFileSync(python, ['-B', beside('../clients/django_admin.py'), 'collect'], { cwd: world.folder })
  world.start(python, ['-B', beside('../clients/django_admin.py'), 'serve', django])
  await build({ root: beside('application'), logLevel: 'error', build: { outDir: join(world.folder, 'dist') } })
  world.write('dist/favicon.ico', '')
  const root = await startPebble(world, { acme, management, dns, web: c.web })
  for (const name of ['a', 'b', 'c']) world.spawn('run', '--host', name)
  await world.ready()
  await eventually('Django answers', () => fetch(`http://${django}/`).then(() => true, () => false))
  await world.command('insert', 'django', `http://${django}`, '--in', 'london')
  const trusted = [await certified(c.https, 'www.test', root), await certified(c.https, 'alias.test', root)]

  // Ada comes to the usual port, as DNS would send her, and Grace to another, under the alias.
  const browser = await launch(`--ignore-certificate-errors-spki-list=${trusted}`, `--host-resolver-rules=MAP www.test:443 ${c.https}, MAP www.test:80 ${c.web}, MAP alias.test 127.0.0.1`)
  t.after(() => browser.close())
  await Promise.all(Object.entries({ ada: 'https://www.test', grace: `https://alias.test:${portOf(c.https)}` }).map(([user, origin]) =>
    visit(browser, `${origin}/orders/17/items`, {}, async (page) => {
      await shows(page.locator('h1'), 'at /orders/17/items')
      await shows(page.locator('p'), `${new URL(origin).host};hello;`)

      const login = await page.goto(`${origin}/admin/`)
      assert.equal(login?.headers()['worldtree-served-by'], 'world/rome')
      await page.getByLabel('Username').fill(user)
      await page.getByLabel('Password').fill('made up for this test')
      await page.getByRole('button', { name: 'Log in' }).click()
      await shows(page.locator('#user-tools'), user)
      assert.equal(page.url(), `${origin}/admin/`)

      const buffer = randomBytes(5_000_000)
      await page.goto(`${origin}/admin/upload/`)
      await page.getByLabel('File').setInputFiles({ name: 'scan.bin', mimeType: 'application/octet-stream', buffer })
      await page.getByRole('button', { name: 'Send' }).click()
      await shows(page.locator('body'), `${user} sent ${createHash('sha256').update(buffer).digest('hex')}`)
    })))

  const plain = await (await browser.newContext()).newPage()
  await plain.goto('http://www.test/orders/18?a=b')
  assert.equal(plain.url(), 'https://www.test/orders/18?a=b')
})
