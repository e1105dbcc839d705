/** A member's place in a linked set. */
export interface Place<T> {
  readonly member: T;
  previous: Place<T> | undefined;
  next: Place<T> | undefined;
}

/**
 * Members that come and go quickly, oldest first. A `Set` would do, but V8 chains each of its tables to the next, and
 * so carries members that have long left into the old heap.
 */
export class LinkedSet<T> implements Iterable<T> {
  #first: Place<T> | undefined;
  #last: Place<T> | undefined;
  size = 0;

  add(member: T): Place<T> {
    const place = { member, previous: this.#last, next: undefined };
    if (this.#last) this.#last.next = place;
    else this.#first = place;
    this.size++;
    return this.#last = place;
  }

  remove(place: Place<T>): void {
    const { previous, next } = place;
    if (previous) previous.next = next;
    else this.#first = next;
    if (next) next.previous = previous;
    else this.#last = previous;
    place.previous = place.next = undefined;
    this.size--;
  }

  /** Nobody may leave while this runs. */
  *[Symbol.iterator](): Iterator<T> {
    for (let place = this.#first; place; place = place.next) yield place.member;
  }
}
