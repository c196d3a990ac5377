import type { List } from '../../core/support/list.js';

/** The entries that are at one stage of their lives, such as opening or closing. */
export class Stage<E> {
  count = 0;
  weight = 0;
  /** In order of arrival. The stage of cached entries has no list, to save memory: they are found by key. */
  readonly members: List<E> | undefined;

  constructor(members?: List<E>) {
    this.members = members;
  }
}
