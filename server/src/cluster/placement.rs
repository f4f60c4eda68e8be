//! Which server should have which unit.
//!
//! Every server works this out from the same survey, so they agree with no talk between them. If
//! they do not, the claims in the database still allow only one owner.

use std::cmp::Reverse;

use farwalk_fsstore::{Store, engine::Peer};

use super::unit::Unit;

/// Peers are named by their place in the survey.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    /// This peer has it, or a part of it.
    Owned(usize),
    /// This peer has it, and has more than its share.
    Surplus(usize),
    /// Nobody has it. This peer, if there is a willing one, should take it.
    Free(Option<usize>),
}

/// The place of each unit. At most one is surplus, and only while nothing else is moving.
pub(super) fn place(units: &[Unit], peers: &[Peer]) -> Vec<Place> {
    let exports_of = |peer: &Peer| peer.owns.iter().filter_map(|map| Store::export_of_map(map)).count();
    let mut loads: Vec<_> = peers.iter().map(exports_of).collect();
    let heir = |unit: &Unit, loads: &[usize]| {
        let offer = unit.offer();
        let is_willing = |index: &usize| !peers[*index].is_overdue && peers[*index].offers.contains(&offer);
        (0..peers.len()).filter(is_willing).min_by_key(|index| loads[*index])
    };

    let mut places = Vec::new();
    for unit in units {
        let owner = peers.iter().position(|peer| unit.maps.iter().any(|map| peer.owns.binary_search(map).is_ok()));
        let place = owner.map_or_else(|| Place::Free(heir(unit, &loads)), Place::Owned);
        if let Place::Free(Some(heir)) = place {
            loads[heir] += unit.exports.len();
        }
        places.push(place);
    }

    let is_failing = |peer: &Peer| peer.is_overdue;
    if peers.iter().any(is_failing) || places.iter().any(|place| matches!(place, Place::Free(Some(_)))) {
        return places;
    }
    // A move must leave the two closer than they were, so moves come to an end.
    let surplus = |(index, unit): (usize, &Unit)| {
        let Place::Owned(owner) = places[index] else { return None };
        (loads[heir(unit, &loads)?] + unit.exports.len() < loads[owner]).then_some((index, owner))
    };
    if let Some((index, owner)) =
        units.iter().enumerate().filter_map(surplus).min_by_key(|(_, owner)| Reverse(loads[*owner]))
    {
        places[index] = Place::Surplus(owner);
    }
    places
}

#[cfg(test)]
mod tests {
    use super::{Place::*, *};

    fn maps(names: &str) -> Vec<String> {
        names.chars().map(|name| Store::map_of_export(&name.to_string())).collect()
    }

    /// Each letter is an export, and each word a unit.
    fn units(words: &str) -> Vec<Unit> {
        words
            .split(' ')
            .map(|word| Unit { exports: word.chars().map(String::from).collect(), maps: maps(word) })
            .collect()
    }

    fn server(owns: &str) -> Peer {
        Peer { address: Some(String::new()), offers: maps("abcdefg"), owns: maps(owns), ..Peer::default() }
    }

    #[test]
    fn free_units_go_to_the_servers_with_the_fewest_exports() {
        let places = place(&units("a bc d e"), &[server("a"), server(""), server("")]);
        assert_eq!(places, [Owned(0), Free(Some(1)), Free(Some(2)), Free(Some(0))]);
    }

    #[test]
    fn a_server_that_is_overdue_or_unwilling_gets_nothing() {
        let (overdue, unwilling) = (Peer { is_overdue: true, ..server("") }, Peer { offers: vec![], ..server("") });
        assert_eq!(place(&units("a b"), &[overdue.clone(), unwilling.clone(), server("a")]), [Owned(2), Free(Some(2))]);
        assert_eq!(place(&units("a b"), &[unwilling.clone(), server("ab")]), [Owned(1), Owned(1)]);
        assert_eq!(place(&units("a"), &[overdue, unwilling]), [Free(None)]);
    }

    #[test]
    fn units_move_one_at_a_time_until_the_servers_are_even() {
        let (units, mut peers, mut moves) = (units("a b cd e f g"), [server("abcdefg"), server(""), server("")], 0);
        while let Some((unit, place)) =
            units.iter().zip(place(&units, &peers)).find(|(_, place)| !matches!(place, Owned(_)))
        {
            match place {
                Surplus(owner) => peers[owner].owns.retain(|map| !unit.maps.contains(map)),
                Free(Some(heir)) => peers[heir].owns.extend(unit.maps.clone()),
                other => panic!("{other:?}"),
            }
            peers.iter_mut().for_each(|peer| peer.owns.sort());
            moves += 1;
            assert!(moves < 20, "the units keep moving");
        }
        assert!(peers.iter().all(|peer| (2..=3).contains(&peer.owns.len())), "{peers:?}");
    }
}
