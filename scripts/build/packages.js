// The source loads drivers and pino by `createRequire`, which no bundler can follow. In the build, each is reached
// through a small file in packages/ that names it in a literal `require` or `import`.
import { readFileSync } from 'node:fs';
import { buildSync } from 'esbuild';

/** Marks an import whose path, from the root of the format's folder, is made relative once the importer has its place. */
export const FROM_ROOT = 'from-root:';

const fileOf = (specifier) => `packages/${specifier.replace('@', '').replace('/', '-')}`;

/** An esbuild plugin. It adds to `peers` the name in each call of `peer`. */
export function staticPackages(peers) {
  function peerModule(importer) {
    const calls = readFileSync(importer, 'utf8').matchAll(/\bpeer(?:<.*?>)?\(\s*'([^']+)'/gs);
    const names = [...calls].map((call) => call[1]);
    if (names.length === 0) throw new Error(`${importer} must call peer() with a literal name.`);
    for (const name of names) peers.add(name);
    return `import { loadPeer } from './load-peer.js';
      ${names.map((name, n) => `import * as loader${n} from '${FROM_ROOT}${fileOf(name)}.js';`).join('\n')}
      const loaders = { ${names.map((name, n) => `'${name}': loader${n}`)} };
      export const peer = (name, oldest) => loadPeer(name, loaders[name], oldest);`;
  }
  return {
    name: 'static-packages',
    setup(build) {
      build.onResolve({ filter: /^from-root:/ }, () => ({ external: true }));
      build.onResolve({ filter: /^inversify$/ }, () => ({ path: `${FROM_ROOT}packages/inversify.js`, external: true }));
      build.onResolve({ filter: /\/pino\.js$/ }, () => ({ path: `${FROM_ROOT}packages/pino.cjs`, external: true }));
      build.onResolve({ filter: /\/peer\.js$/ }, ({ importer }) => ({
        path: importer.slice(importer.lastIndexOf('adapters')),
        namespace: 'peer',
        pluginData: importer,
      }));
      build.onLoad({ filter: /./, namespace: 'peer' }, ({ pluginData }) => ({
        contents: peerModule(pluginData),
        resolveDir: 'src/adapters/shared',
      }));
    },
  };
}

// Inside a `try`, a bundler does not insist on finding the file.
const versionReader = (name) => `exports.version = () => {
  try {
    return require('${name}/package.json').version;
  } catch {}
};
`;

/** inversify is only published as an ES module, which Jest cannot require. This copy is for such loaders alone. */
function inversifyAsCommonJs() {
  const options = { bundle: true, platform: 'node', target: 'es2022', write: false, metafile: true };
  const { outputFiles, metafile } = buildSync({
    ...options,
    entryPoints: ['inversify'],
    external: ['reflect-metadata'],
  });
  const folders = Object.keys(metafile.inputs).map((file) => /.*node_modules\/(@[^/]+\/)?[^/]+/.exec(file)[0]);
  const licences = new Set([...new Set(folders)].map((folder) => readFileSync(`${folder}/LICENSE`, 'utf8')));
  return `/*! inversify and its @inversifyjs packages\n\n${[...licences].join('\n')}*/\n${outputFiles[0].text}`;
}

/** The files of packages/, by their path under dist. */
export function packageFiles(peers) {
  const pino = "exports.load = () => require('pino');\n";
  const files = {
    'require/packages/pino.cjs': pino,
    'module/packages/pino.cjs': pino,
    'module/packages/inversify.js': "export * from 'inversify';\n",
    'require/packages/inversify-copy.js': inversifyAsCommonJs(),
    'require/packages/inversify.js': `try {
  module.exports = require('inversify');
} catch {
  module.exports = require('./inversify-copy.js');
}
`,
  };
  for (const peer of peers) {
    const file = fileOf(peer);
    const version = versionReader(peer.startsWith('@') ? peer : peer.split('/')[0]);
    files[`require/${file}.js`] = `exports.load = () => require('${peer}');\n${version}`;
    files[`module/${file}-version.cjs`] = version;
    // An `import`, since a bundle that is an ES module has no `require` for a driver that was left outside it.
    files[`module/${file}.js`] = `import * as named from '${peer}';
export { version } from '../${file}-version.cjs';
// Of a CommonJS package, the named exports may be incomplete, and the default export has the rest.
const found = { ...named };
export const load = () => Object.setPrototypeOf(found, found.default ?? null);
`;
  }
  return files;
}
