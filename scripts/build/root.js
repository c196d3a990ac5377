// Injected into every entry by build.js.
import '../src/index.ts';
