// A browser loads a page over HTTP/2, holds a WebSocket and seeks in a video, all through a secondary.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { createHash, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdirSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { test } from 'node:test'
import { freeAddress } from '../ports.js'
import { World, eventually, launch, visit } from './rig.js'

const [WIDTH, HEIGHT, SECONDS] = [320, 240, 200]

/** One frame a second. Its top is a grey that tells the time, and the rest noise, which makes the file large. */
function frames () {
  return Buffer.concat(Array.from({ length: SECONDS }, (_, second) => Buffer.concat([
    randomBytes(WIDTH * HEIGHT).fill(16 + second, 0, WIDTH * 32),
    Buffer.alloc(WIDTH * HEIGHT / 2, 128)
  ])))
}

/** Answers each short text message in capitals. */
function chatServer () {
  return createServer().on('upgrade', (request, socket) => {
    const accept = createHash('sha1').update(`${request.headers['sec-websocket-key']}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`).digest('base64')
    socket.write(`HTTP/1.1 101 Switching Protocols\r\nupgrade: websocket\r\nconnection: upgrade\r\nsec-websocket-accept: ${accept}\r\n\r\n`)
    socket.on('error', () => {}).on('end', () => socket.end()).on('data', (/** @type {Buffer} */ frame) => {
      const text = Buffer.from(frame.subarray(6).map((byte, index) => byte ^ frame[2 + index % 4])).toString()
      if (frame[0] === 0x81) socket.write(Buffer.concat([Buffer.from([0x81, text.length]), Buffer.from(text.toUpperCase())]))
    })
  })
}

test('a page comes over HTTP/2, and its WebSocket stays open while its video seeks', async (t) => {
  const [api, mesh, web, otherApi, otherMesh, otherWeb, https, chat] = await Promise.all(Array.from({ length: 8 }, freeAddress))
  const world = new World(otherApi, `version: 1
hosts:
  a: {api: '${api}', mesh: '${mesh}', web: '${web}'}
  b: {api: '${otherApi}', mesh: '${otherMesh}', web: {listen: ['${otherWeb}'], https: ['${https}'], tls: {cert: web.crt, key: web.key}}}
tree: {lab: {children: {east: {hosts: [a]}, west: {hosts: [b]}}}}
sites:
  www.localhost: {primary: east, root: site, secondaries: {west: {disk: 100MB}}}
  chat.localhost: {primary: east, origin: 'http://${chat}', secondaries: {west: {disk: 1MB}}}`)
  const [browser, origin] = [await launch(), chatServer().listen(Number(chat.split(':')[1]), '127.0.0.1')]
  t.after(() => Promise.all([browser.close(), world.end(), origin.close()]))
  await once(origin, 'listening')

  mkdirSync(join(world.folder, 'site'))
  world.write('site/index.html', '<!doctype html><link rel="icon" href="data:,"><video src="film.webm" preload="metadata" muted></video>')
  world.selfSign('web', 'DNS:localhost')
  const encoding = `--codec=vp8 --rt --cpu-used=8 --passes=1 --min-q=0 --max-q=0 --kf-max-dist=1 --fps=1/1 -w ${WIDTH} -h ${HEIGHT} -o site/film.webm -`
  execFileSync('vpxenc', encoding.split(' '), { cwd: world.folder, input: frames(), stdio: 'pipe' })
  for (const host of ['a', 'b']) world.spawn('run', '--host', host)
  await world.ready()
  await eventually('the secondaries are in touch', async () => {
    const { sites } = JSON.parse(await world.command('status', '--json'))
    return sites.length === 2 && sites.every((/** @type {{in_touch: boolean}} */ server) => server.in_touch)
  })

  const port = https.split(':')[1]
  await visit(browser, `https://west.www.localhost:${port}/`, { ignoreHTTPSErrors: true }, async (page) => {
    /** @type {string[]} */
    const ranges = []
    page.on('response', (response) => ranges.push(response.headers()['content-range'] ?? ''))
    const seen = await page.evaluate(async (url) => {
      /** @type {(target: EventTarget, name: string) => Promise<Event & {data?: string}>} */
      const next = (target, name) => new Promise((resolve, reject) => {
        target.addEventListener(name, resolve, { once: true })
        target.addEventListener('error', () => reject(new Error(`an error came before ${name}`)))
      })
      const [socket, video] = [new WebSocket(url), document.getElementsByTagName('video')[0]]
      await Promise.all([next(socket, 'open'), video.readyState || next(video, 'loadedmetadata')])
      const [replies, greys] = [[], []].map(() => /** @type {unknown[]} */ ([]))
      for (const second of [180, 20, 120]) {
        video.currentTime = second + 0.5
        await next(video, 'seeked')
        const canvas = /** @type {OffscreenCanvasRenderingContext2D} */ (new OffscreenCanvas(8, 8).getContext('2d'))
        canvas.drawImage(video, 0, 0)
        // Video has 219 steps from black to white.
        greys.push(Math.round(canvas.getImageData(4, 4, 1, 1).data[1] * 219 / 255 / 10) * 10)
        socket.send(`at ${second}`)
        replies.push((await next(socket, 'message')).data)
      }
      const [navigation] = /** @type {PerformanceNavigationTiming[]} */ (performance.getEntriesByType('navigation'))
      return { protocol: navigation.nextHopProtocol, replies, greys }
    }, `wss://west.chat.localhost:${port}/`)
    assert.deepEqual(seen, { protocol: 'h2', replies: ['AT 180', 'AT 20', 'AT 120'], greys: [180, 20, 120] })
    const starts = ranges.map((range) => range.split(/\D+/).map(Number)).map(([, first, , length]) => first / length)
    assert.ok(starts.some((start) => start > 0.5 && start < 0.95), `the seek asked for no range: ${ranges}`)
  })
})
