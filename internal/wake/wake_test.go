package wake

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestAnEventEndsOneSleepOfEachSubscriber(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var event Event
		signals := []Signal{NewSignal(), NewSignal()}
		for _, s := range signals {
			event.Subscribe(s)
		}
		event.Raise()
		event.Raise()
		for _, s := range signals {
			began := time.Now()
			Sleep(t.Context(), time.Hour, s)
			Sleep(t.Context(), time.Minute, s)
			if slept := time.Since(began); slept != time.Minute {
				t.Errorf("two sleeps took %v", slept)
			}
		}
	})
}
