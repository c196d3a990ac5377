// Injected into every entry by bundle.js.
import '../../src/index.ts';
