// The alarm's sound. Each tone is a buffer that the audio thread loops, so it goes on in a background tab.

/** Each tone's notes: their pitch in hertz (0 is a rest), and their length in seconds. */
const TONES = {
  alert: [[988, 0.18], [740, 0.18], [988, 0.18], [740, 0.18], [988, 0.18], [0, 0.7]],
  fault: [[440, 0.35], [330, 0.55], [0, 1.6]],
};
/** Without it, a note starts and ends with a click. */
const FADE_SECONDS = 0.01;

/** @typedef {keyof typeof TONES} Tone */

const context = new AudioContext();
/** @type {?{tone: Tone, source: AudioBufferSourceNode}} */
let playing = null;

/** @param {Tone} tone @param {boolean} loop */
function start(tone, loop) {
  const { sampleRate } = context;
  const samples = TONES[tone].flatMap(([pitch, seconds]) =>
    Array.from({ length: seconds * sampleRate }, (_, index) => {
      const time = index / sampleRate;
      const phase = 2 * Math.PI * pitch * time;
      // The overtone carries on small speakers.
      return Math.min(1, time / FADE_SECONDS, (seconds - time) / FADE_SECONDS) * (0.6 * Math.sin(phase) + 0.2 * Math.sin(3 * phase));
    }),
  );
  const buffer = new AudioBuffer({ length: samples.length, sampleRate });
  buffer.copyToChannel(Float32Array.from(samples), 0);
  const source = new AudioBufferSourceNode(context, { buffer, loop });
  source.connect(context.destination);
  source.start();
  return source;
}

/** Repeats a tone until another, or none, is asked for. @param {?Tone} tone */
export function play(tone) {
  if (tone === (playing?.tone ?? null)) return;
  playing?.source.stop();
  playing = tone && { tone, source: start(tone, true) };
}

export function playOnce() {
  if (playing?.tone !== "alert") start("alert", false);
}

export const isBlocked = () => context.state !== "running";

/** @param {() => void} listener */
export const onBlockedChange = (listener) => context.addEventListener("statechange", listener);

// Browsers allow sound only after a gesture. These come at its end, so the page does not shift in the middle of a click.
for (const gesture of ["click", "keyup"]) addEventListener(gesture, () => isBlocked() && context.resume(), { capture: true });
