import { posix, relative } from 'node:path';
import { build } from 'esbuild';
import { FROM_ROOT, staticPackages } from './packages.js';

/** An import keeps the function that it first got. A `require` would pick up Vitest's fake, and wait on it for ever. */
const realTimers = {
  name: 'real-timers',
  setup(build) {
    build.onResolve({ filter: /^node:timers\/promises$/, namespace: 'file' }, () => ({
      path: 'timers',
      namespace: 'real',
    }));
    build.onLoad({ filter: /./, namespace: 'real' }, () => ({
      contents: `import * as timers from 'node:timers/promises';
        export const { scheduler, setImmediate, setInterval, setTimeout } = timers;`,
    }));
  },
};

export const importPath = (from, to) => `./${posix.relative(posix.dirname(from), to)}`.replace('./../', '../');

/** Stack traces show a chunk's name, so it is named after its largest source file and not by a hash. */
function chunkName({ inputs }) {
  if ('src/core/errors.ts' in inputs) return 'core.js';
  const [largest] = Object.keys(inputs).sort((a, b) => inputs[b].bytesInOutput - inputs[a].bytesInOutput);
  return `shared/${largest.replace(/^src\/|\.ts$/g, '').replace(/\W+/g, '-')}.js`;
}

/**
 * Bundles the source into a few ES modules, unminified: most of the time that an import takes goes into opening files.
 * Gives each module's path, code and exported names, and the peer dependencies that they load.
 */
export async function bundle(paths) {
  const peers = new Set();
  const { outputFiles, metafile } = await build({
    entryPoints: paths.map((path) => `src/${path}.ts`),
    outdir: 'dist',
    // With every entry reaching all of the root, the root is one chunk instead of a dozen.
    inject: ['scripts/build/root.js'],
    plugins: [staticPackages(peers), realTimers],
    bundle: true,
    splitting: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    target: 'es2022',
    tsconfig: 'tsconfig.build.json',
    metafile: true,
    write: false,
  });
  const outputs = outputFiles.map(({ path, text }) => {
    const built = relative('dist', path).replaceAll('\\', '/');
    const meta = metafile.outputs[`dist/${built}`];
    return { built, path: meta.entryPoint ? built : chunkName(meta), text, names: meta.exports };
  });
  const modules = outputs.map(({ built, path, text, names }) => {
    let code = text.replace(new RegExp(`"${FROM_ROOT}(.+?)"`, 'g'), (_, target) => `"${importPath(path, target)}"`);
    for (const other of outputs) {
      code = code.replaceAll(`"${importPath(built, other.built)}"`, `"${importPath(path, other.path)}"`);
    }
    return { path, code, names };
  });
  return { modules, peers };
}
