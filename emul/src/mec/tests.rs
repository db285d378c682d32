use super::*;

const DDR: Timing = Timing::DDR3_1600;
const REAL: BusAddr = BusAddr(0x1234_5678);
const TRUE_LINE: Line = [7; LINE_BYTES];

fn shadow() -> BusAddr {
    REAL.on(Side::Shadow)
}

fn machine<const M: usize>(layers: u32) -> Machine<M> {
    let mut tree = Tree::new(layers);
    tree.write(REAL, TRUE_LINE);
    Machine::new(DDR, tree, 64)
}

/// What a pair of loads yields, and how many reads reach the chip.
fn twin_load<const M: usize>(machine: &mut Machine<M>) -> ([Line; 2], u64) {
    let before = machine.chip.counts.reads;
    let lines = [REAL, shadow()].map(|address| machine.load(address));
    (lines, machine.chip.counts.reads - before)
}

#[test]
fn the_second_load_gets_the_data_by_either_address_and_frees_the_entry() {
    for order in [[REAL, shadow()], [shadow(), REAL]] {
        let mut machine = machine::<10>(4);
        for _ in 0..2 {
            assert_eq!(order.map(|address| machine.load(address)), [FAKE_LINE, TRUE_LINE]);
            order.into_iter().for_each(|address| machine.flush(address));
        }
    }
}

#[test]
fn the_four_states_of_the_processor_cache() {
    let after_evicting = |evicted: &[BusAddr]| {
        let mut machine = machine::<10>(4);
        twin_load(&mut machine);
        evicted.iter().for_each(|&address| machine.flush(address));
        twin_load(&mut machine)
    };
    let (fake_copy, true_copy) = (REAL, shadow());
    assert_eq!(after_evicting(&[fake_copy, true_copy]), ([FAKE_LINE, TRUE_LINE], 2));
    assert_eq!(after_evicting(&[]), ([FAKE_LINE, TRUE_LINE], 0));
    assert_eq!(after_evicting(&[fake_copy]), ([FAKE_LINE, TRUE_LINE], 1));
    assert_eq!(after_evicting(&[true_copy]), ([FAKE_LINE, FAKE_LINE], 1));
}

#[test]
fn a_row_miss_hides_five_layers_and_a_fence_hides_more() {
    assert_eq!(DDR.row_miss_spacing(), 35_000);
    for layers in 1..=10 {
        let mut unfenced = machine::<32>(layers);
        let hidden = twin_load(&mut unfenced).0[1] == TRUE_LINE;
        assert_eq!((hidden, unfenced.chip.counts.early_loads == 0), (layers <= 5, layers <= 5));

        let mut fenced = machine::<32>(layers);
        fenced.load(REAL);
        fenced.fence();
        assert_eq!(fenced.load(shadow()), TRUE_LINE);
    }
}

#[test]
fn an_entry_that_is_evicted_too_early_makes_the_second_load_a_first() {
    let second_load_after = |others: u64| {
        let mut machine = machine::<10>(4);
        machine.load(REAL);
        (0..others).for_each(|other| _ = machine.load(BusAddr(other)));
        machine.load(shadow())
    };
    assert_eq!([second_load_after(9), second_load_after(10)], [TRUE_LINE, FAKE_LINE]);
}

#[test]
fn the_bound_on_the_cache_is_tight() {
    fn wasted_at_full_speed<const M: usize>(layers: u32) -> u64 {
        let mut machine = machine::<M>(layers);
        (0..100).for_each(|column| _ = machine.load(BusAddr(column)));
        machine.chip.counts.wasted_fetches
    }
    let needed = |layers| DDR.entries_needed(Tree::new(layers).propagation());
    assert_eq!([needed(5), needed(10)], [10, 17]);
    assert_eq!([wasted_at_full_speed::<10>(5), wasted_at_full_speed::<17>(10)], [0, 0]);
    assert!(wasted_at_full_speed::<9>(5) > 80 && wasted_at_full_speed::<16>(10) > 80);
}

#[test]
fn a_load_that_comes_early_keeps_its_entry_from_eviction() {
    let mut cache = LoadValueCache::<2>::default();
    let [Lookup::First(one), Lookup::First(two)] = [1, 2].map(|tag| cache.load(tag)) else {
        panic!("the cache was empty");
    };
    assert_eq!(cache.load(1), Lookup::Early);
    cache.load(3);
    assert_eq!([cache.fill(one, TRUE_LINE), cache.fill(two, TRUE_LINE)], [true, false]);
    assert_eq!(cache.load(1), Lookup::Second(TRUE_LINE));
}

#[test]
fn the_high_bits_of_the_row_pick_the_dimm() {
    let mut tree = Tree::new(3);
    for (dimm, lines) in [(0, 1), (5, 2), (7, 3)] {
        for column in 0..lines {
            let address = BusAddr::assemble(dimm << (address::ROW_BITS - 3), 2, column);
            tree.write(address.on(Side::Shadow), TRUE_LINE);
            assert_eq!(tree.read(address), TRUE_LINE);
        }
    }
    assert_eq!(tree.lines_held(), [1, 0, 0, 0, 0, 2, 0, 3]);
}

#[test]
fn a_store_to_a_line_that_came_back_fake_fails() {
    let mut machine = machine::<10>(4);
    twin_load(&mut machine);
    machine.flush(shadow());
    assert!(!machine.compare_swap(shadow(), 0, &[7], &[8]));
}

#[test]
fn a_write_drops_the_fetched_copy_of_its_line() {
    let mut machine = machine::<10>(4);
    machine.load(REAL);
    machine.command(Registers { address: REAL, flag: Flag::Store, data: [9; _] });
    assert_eq!(machine.load(shadow()), FAKE_LINE);
    let load = Registers { address: REAL, flag: Flag::Load, data: FAKE_LINE };
    assert_eq!(machine.command(load), [9; _]);
}
